//! The rules between jobs, across commands by hand and reloads.

use crate::support::{Sandbox, eventually, start};

const KEEP: &str = "{name: 'keep', exec: 'sleep 600'}";

#[test]
fn a_reload_that_repairs_a_migration_starts_the_essential_job_two_steps_behind_it() {
    let config = |migration, rest| {
        format!(
            "{{jobs: [{KEEP}, {{name: 'migrate', exec: '{migration}'}},
                      {{name: 'api', exec: 'sleep 600', dependsOn: {{migrate: 'exitSuccess'}}}}, {rest}]}}"
        )
    };
    let mut run = start(&config("false", ""));
    run.await_log("will never start");
    run.configure(&config("true", "{name: 'web', exec: 'sleep 600', essential: true, dependsOn: {api: 'started'}}"));
    run.cli(&["reload"]).ok();
    run.await_job("web", "state", "running");
    assert_eq!(run.stop(), 143);
}

#[test]
fn a_hook_runs_at_shutdown_for_a_job_that_failed_and_was_started_again() {
    let mut run = start(&format!(
        "{{jobs: [{KEEP}, {{name: 'web', shell: '[ -e once ] && exec sleep 600; touch once; exit 3'}},
           {{name: 'flush', shell: 'echo $PILOTLIGHT_EVENT_DETAIL >>ran', when: {{source: 'web', each: 'stopping'}}}}]}}"
    ));
    run.await_job("flush", "state", "finished");
    run.cli(&["start", "web"]).ok();
    run.await_job("flush", "state", "waiting");
    assert_eq!((run.stop(), &*run.read("ran")), (0, "finished\nshutdown\n"));
}

#[test]
fn stop_holds_a_job_that_has_ended_against_its_trigger_and_a_reload() {
    let config = |program| {
        format!(
            "{{jobs: [{KEEP}, {{name: 'build', exec: 'true'}}, {{name: 'worker', exec: '{program}'}},
               {{name: 'publish', shell: 'echo >>published', when: {{source: 'build', each: 'exitSuccess'}}}}]}}"
        )
    };
    let mut run = start(&config("false"));
    for (job, state) in [("publish", "finished"), ("worker", "failed")] {
        run.await_job(job, "state", state);
        run.cli(&["stop", job]).ok();
    }
    run.cli(&["start", "build"]).ok();
    run.await_job("build", "state", "finished");
    run.configure(&config("touch worked"));
    run.cli(&["reload"]).ok();
    run.await_job("worker", "reason", "stopped by hand");
    assert_eq!((run.stop(), run.lines("published").len(), run.exists("worked")), (0, 1, false));
}

#[test]
fn a_job_that_is_stopped_by_hand_meets_no_dependency_and_is_not_advertised() {
    let config = |rest| {
        format!(
            "{{watches: [{{name: 'db', interval: 1}}], jobs: [{{name: 'cache', exec: 'sleep 600'}},
               {{name: 'db', exec: 'sleep 600', when: {{source: 'SIGHUP'}}, port: 80, initial_status: 'passing',
                 interfaces: 'static:127.0.0.9', checks: [{{ttl: 600}}]}}, {rest}]}}"
        )
    };
    let mut run = start(&config(""));
    run.await_pid("cache");
    run.cli(&["wait", "watch.db", "healthy", "--timeout", "30s"]).ok();
    run.cli(&["stop", "db"]).ok();
    run.cli(&["wait", "watch.db", "unhealthy", "--timeout", "30s"]).ok();
    run.cli(&["stop", "cache"]).ok();
    run.configure(&config("{name: 'web', exec: 'sleep 600', dependsOn: {cache: 'started'}}"));
    run.cli(&["reload"]).ok();
    run.await_job("web", "reason", "waiting for cache started");
    run.cli(&["start", "cache"]).ok();
    run.await_job("web", "state", "running");
    assert_eq!(run.stop(), 0);
}

#[test]
fn the_failure_of_any_essential_instance_decides_the_exit_code() {
    let jobs = [
        "{name: 'a', exec: 'sh job', essential: true, replicas: 2}",
        "{name: 'a', exec: 'sh job 1', essential: true}, {name: 'b', exec: 'sh job 0', essential: true}",
    ];
    for (jobs, failing) in jobs.into_iter().flat_map(|jobs| [(jobs, 0), (jobs, 1)]) {
        let sandbox = Sandbox::new();
        // Number 1 ends later.
        let on_term = format!("sleep 0.$((n * 2)); exit $((n == {failing} ? 7 : 0))");
        let script = "n=${1:-$PILOTLIGHT_INSTANCE}; echo >>up; while :; do sleep 0.05 & wait; done";
        sandbox.write("job", format!("trap '{on_term}' TERM; {script}"));
        let mut run = sandbox.start(&format!("{{jobs: [{jobs}]}}"));
        run.await_lines("up", 2);
        assert_eq!(run.stop(), 7, "{jobs} {failing}");
    }
}

#[test]
fn exit_success_needs_every_replica() {
    let mut run = start(&format!(
        "{{jobs: [{KEEP}, {{name: 'web', exec: 'touch web', dependsOn: {{migrate: 'exitSuccess'}}}},
           {{name: 'first', exec: 'touch go', when: {{source: 'migrate', once: 'exitSuccess'}}}},
           {{name: 'migrate', replicas: 2,
             shell: '[ $PILOTLIGHT_INSTANCE = 0 ] && exit; until [ -e go ]; do sleep 0.02; done; exit 9'}}]}}"
    ));
    run.await_ready();
    run.cli(&["wait", "migrate", "exitSuccess"]).fails(1, &["will not come"]);
    run.await_log("will never start");
    assert_eq!((run.stop(), run.exists("web")), (0, false));
}

#[test]
fn a_reload_replays_no_event_to_a_hook_that_has_run_for_it() {
    for event in ["enterMaintenance", "exitMaintenance"] {
        let mut run =
            start(&format!("{{jobs: [{KEEP}, {{name: 'hook', shell: 'echo >>ran', when: {{once: '{event}'}}}}]}}"));
        let mut keep = run.await_pid("keep");
        for word in ["enable", "disable"].into_iter().take(if event == "exitMaintenance" { 2 } else { 1 }) {
            run.cli(&["-maintenance", word]).ok();
        }
        run.await_job("hook", "state", "finished");
        for _ in 0..2 {
            run.cli(&["-reload"]).ok();
            keep = run.await_new_pid("keep", keep);
            assert_eq!(run.job("hook")["state"], "waiting");
        }
        assert_eq!((run.stop(), run.lines("ran").len()), (0, 1), "{event}");
    }
}

#[test]
fn a_reload_stops_jobs_in_reverse_order_across_one_that_stays() {
    let config = |version| {
        format!(
            "{{jobs: [{{name: 'db', exec: 'sh job db 0 {version}'}},
                      {{name: 'api', exec: 'sleep 600', dependsOn: {{db: 'started'}}}},
                      {{name: 'web', exec: 'sh job web 0.3 {version}', dependsOn: {{api: 'started'}}}}]}}"
        )
    };
    let sandbox = Sandbox::new();
    sandbox
        .write("job", "trap 'sleep $2; echo $1 >>stopped; exit' TERM; echo >>up; while :; do sleep 0.05 & wait; done");
    let run = sandbox.start(&config(1));
    run.await_lines("up", 2);
    run.configure(&config(2));
    run.cli(&["reload"]).ok();
    assert_eq!(run.lines("stopped"), ["web", "db"]);
}

#[test]
fn the_status_of_a_removed_check_leaves_the_state_folder_once_it_has_expired() {
    let config = |rest| format!("{{jobs: [{KEEP}, {rest}]}}");
    let run = start(&config("{name: 'web', exec: 'sleep 600', checks: [{ttl: 1}]}"));
    run.await_pid("web");
    run.cli(&["check", "pass", "service:web"]).ok();
    let records = || run.path("state/statuses").read_dir().unwrap().count();
    assert_eq!(records(), 1);
    run.configure(&config(""));
    run.cli(&["reload"]).ok();
    eventually("the record has gone", || records() == 0);
}
