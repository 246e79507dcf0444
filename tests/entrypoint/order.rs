//! When jobs start and stop: `dependsOn` and `cron`.

use super::IDLE;
use crate::support::{Sandbox, Signal, start};

#[test]
fn a_job_waits_for_every_dependency_and_for_its_own_trigger() {
    let gates = ["db", "migrate", "cache", "go"];
    for last in gates {
        let mut supervisor = start(
            "{jobs: [
                {name: 'db', exec: 'sleep 600', health: {exec: 'test -e db', interval: '50ms', ttl: 600}},
                {name: 'migrate', shell: 'until [ -e migrate ]; do sleep 0.02; done'},
                {name: 'warm', shell: 'until [ -e cache ]; do sleep 0.02; done'},
                {name: 'cache', exec: 'sleep 600', dependsOn: {warm: 'exitSuccess'}},
                {name: 'go', shell: 'until [ -e go ]; do sleep 0.02; done'},
                {name: 'main', exec: 'true', essential: true, when: {source: 'go', once: 'exitSuccess'},
                 dependsOn: {db: 'healthy', migrate: 'exitSuccess', cache: 'started'}}]}",
        );
        supervisor.await_ready();
        for (gate, event) in gates.into_iter().zip(["healthy", "exitSuccess", "started", "exitSuccess"]) {
            if gate != last {
                supervisor.write(gate, "");
                supervisor.cli(&["wait", gate, event, "--timeout", "30s"]).ok();
            }
        }
        let main = supervisor.job("main");
        assert!(main["state"] == "waiting" && main["reason"].as_str().unwrap().contains(last), "{last}: {main}");
        supervisor.write(last, "");
        assert_eq!(supervisor.wait(), 0);
    }
}

#[test]
fn a_dependency_is_signalled_only_after_its_dependants_have_exited() {
    let sandbox = Sandbox::new();
    sandbox.write("job.sh", format!("trap 'sleep $2; echo $1 >>order; exit' TERM; echo >>up; {IDLE}"));
    let mut supervisor = sandbox.start(
        "{stopTimeout: 600, jobs: [
            {name: 'db', exec: 'sh job.sh db 0'},
            {name: 'proxy', exec: 'sh job.sh proxy 1', dependsOn: {web: 'started'}},
            {name: 'web', exec: 'sh job.sh web 0.5', dependsOn: {db: 'started'}}]}",
    );
    supervisor.await_lines("up", 3);
    assert_eq!(supervisor.stop(), 0);
    assert_eq!(supervisor.lines("order"), ["proxy", "web", "db"]);
}

#[test]
fn shutdown_does_not_wait_for_a_chain_that_has_not_started() {
    let mut supervisor = start(
        "{stopTimeout: 600, jobs: [
            {name: 'a', shell: 'trap \"exit 0\" TERM; touch up; while :; do sleep 0.05; done'},
            {name: 'b', exec: 'touch ran', dependsOn: {a: 'exitSuccess'}},
            {name: 'c', exec: 'touch ran', dependsOn: {b: 'exitSuccess'}}]}",
    );
    supervisor.await_file("up");
    supervisor.signal(Signal::SIGTERM);
    assert_eq!((supervisor.wait(), supervisor.exists("ran")), (0, false));
}

#[test]
fn a_cycle_or_an_unknown_name_is_an_error_that_shows_the_path() {
    let validate = |needed: &str| {
        let file = format!(
            "{{jobs: [{{name: 'web', dependsOn: {{queue: 'started'}}}}, {{name: 'queue', dependsOn: {{store: 'started'}}}},
                      {{name: 'store', dependsOn: {{{needed}: 'started'}}}}]}}"
        );
        Sandbox::new().cli(&["validate", &file])
    };
    validate("web").fails(1, &["web -> queue -> store -> web"]);
    validate("store").fails(1, &["store -> store"]);
    validate("qeueu").fails(1, &["jobs[2].dependsOn", "no job is named `qeueu`", "`queue`"]);
}

#[test]
fn a_cron_schedule_runs_by_the_clock_of_its_time_zone() {
    // This hour and the next in Tokyo are never this hour in New York.
    let hour = (jiff::Timestamp::now().as_second() / 3600 + 9) % 24;
    let cron = format!("* * {hour},{} * * *", (hour + 1) % 24);
    let mut supervisor = start(&format!(
        "{{jobs: [{{name: 'there', shell: 'date +%s >>there', when: {{cron: '{cron}', timezone: 'Asia/Tokyo'}}}},
                  {{name: 'elsewhere', exec: 'touch elsewhere', when: {{cron: '{cron}', timezone: 'America/New_York'}}}}]}}"
    ));
    let seconds = supervisor.await_lines("there", 3);
    assert!(seconds[0] < seconds[2] && !supervisor.exists("elsewhere"));
    assert_eq!(supervisor.stop(), 0);
}
