//! `reload` applies only the difference.

use std::io::Write;

use insta::assert_snapshot;
use serde_json::json;

use super::console::*;
use crate::support::*;

const KEPT: &str = "{name: 'kept', exec: 'sleep 600', restarts: 'unlimited'}";

fn with_kept(jobs: &str) -> String {
    format!("{{jobs: [{KEPT}, {jobs}]}}")
}

#[test]
fn only_what_differs_is_touched_and_a_dry_run_touches_nothing() {
    let mut supervisor = start(&format!(
        "{{jobs: [{KEPT}, {{name: 'changed', exec: 'sleep 600'}}, {{name: 'removed', exec: 'sleep 600'}}],
           checks: [{{id: 'disk', ttl: '1h'}}, {{id: 'memory', ttl: '1h'}}]}}"
    ));
    let pids = || ["kept", "changed", "removed"].map(|job| supervisor.await_pid(job));
    let [kept, changed, removed] = pids();
    supervisor.configure(&format!(
        "{{jobs: [{{name: 'added', exec: 'sleep 600'}}, {{name: 'changed', exec: 'sleep 601'}}, {KEPT}],
           checks: [{{id: 'disk', ttl: '2h'}}], watches: [{{name: 'cache', interval: 1}}], stopTimeout: 7}}"
    ));
    assert_snapshot!("dry_run", supervisor.cli(&["reload", "--dry-run"]).ok());
    let planned = supervisor.cli(&["reload", "--dry-run", "--json"]).json();
    assert_eq!(planned["changes"][0], json!({"action": "add", "kind": "job", "name": "added"}));
    assert_eq!(pids(), [kept, changed, removed]);

    assert_snapshot!("applied", supervisor.cli(&["reload"]).ok());
    assert_eq!([kept, changed, removed].map(is_alive), [true, false, false]);
    supervisor.await_pid("added");
    supervisor.await_new_pid("changed", changed);
    supervisor.cli(&["status", "removed"]).fails(1, &["no job is named"]);
    assert_eq!(supervisor.cli(&["reload"]).ok(), "No changes; 3 jobs unchanged.\n");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn another_spelling_of_the_same_job_is_no_change() {
    let mut supervisor = start(&with_kept("{name: 'web', exec: 'sleep 600', killTimeout: '60s', env: {A: 1, B: 2}}"));
    supervisor.await_pid("web");
    supervisor.configure(&with_kept(
        "// A comment.\n{env: {B: '2', A: '1'}, killTimeout: '1m', exec: ['sleep', '600'], name: 'web', replicas: 1}",
    ));
    assert_eq!(supervisor.cli(&["reload"]).ok(), "No changes; 2 jobs unchanged.\n");
    supervisor.stop();
}

#[test]
fn an_unchanged_job_keeps_its_pid_counter_health_lines_and_registration() {
    let config = |more: &str| {
        format!(
            "{{watches: [{{name: 'web', interval: '10ms'}}], jobs: [{more}
               {{name: 'web', shell: 'echo hello; exec sleep 600', restarts: 1, port: 80, interfaces: ['static:127.0.0.1'],
                 checks: [{{id: 'up', ttl: '1h'}}]}}]}}"
        )
    };
    let mut supervisor = start(&config(""));
    let first = supervisor.await_pid("web");
    send(first, Signal::SIGKILL);
    let pid = supervisor.await_new_pid("web", first);
    supervisor.await_log("hello");
    supervisor.cli(&["check", "pass", "up"]).ok();
    supervisor.cli(&["wait", "watch.web", "healthy"]).ok();
    let changes = || supervisor.cli(&["events"]).ok().matches("watch.web").count();
    let before = changes();

    supervisor.configure(&config("{name: 'added', exec: 'sleep 0.2'},"));
    supervisor.cli(&["reload"]).ok();
    supervisor.await_job("added", "state", "finished");
    let web = supervisor.job("web");
    assert_eq!(
        json!([web["pid"], web["restarts"], web["health"], web["logs"][0]["msg"]]),
        json!([pid, 1, "healthy", "hello"])
    );
    assert_eq!(supervisor.cli(&["instances", "web"]).ok(), "127.0.0.1:80\n");
    assert_eq!(changes(), before);

    send(pid, Signal::SIGKILL);
    supervisor.await_log("giving up");
    supervisor.stop();
}

#[test]
fn a_new_job_sees_dependencies_that_are_already_met_and_finished_jobs_do_not_run_again() {
    let earlier = "{name: 'setup', shell: 'echo >>setups'}, {name: 'db', exec: 'sleep 600', checks: [{script: 'true', interval: '1h'}]}";
    let mut supervisor = start(&with_kept(earlier));
    supervisor.await_job("db", "health", "healthy");
    supervisor.await_job("setup", "state", "finished");
    supervisor.configure(&with_kept(&format!(
        "{earlier}, {{name: 'a', exec: 'touch a', dependsOn: {{setup: 'exitSuccess', db: 'healthy', kept: 'started'}}}},
         {{name: 'b', exec: 'touch b', when: {{source: 'setup', once: 'exitSuccess'}}}},
         {{name: 'c', exec: 'touch c', when: {{source: 'db', once: 'healthy'}}}},
         {{name: 'd', exec: 'touch d', when: {{source: 'setup', each: 'exitSuccess'}}}}"
    )));
    supervisor.cli(&["reload"]).ok();
    ["a", "b", "c"].iter().for_each(|marker| supervisor.await_file(marker));
    supervisor.stop();
    assert_eq!((supervisor.lines("setups").len(), supervisor.exists("d")), (1, false));
}

#[test]
fn a_new_job_waits_for_the_new_run_of_a_dependency_that_changes_with_it() {
    let mut supervisor = start(&with_kept("{name: 'setup', exec: 'true'}"));
    supervisor.await_job("setup", "state", "finished");
    supervisor.configure(&with_kept(
        "{name: 'setup', shell: 'sleep 0.3; echo setup >>order'},
         {name: 'web', shell: 'echo web >>order', dependsOn: {setup: 'exitSuccess'}}",
    ));
    supervisor.cli(&["reload"]).ok();
    assert_eq!(supervisor.await_lines("order", 2), ["setup", "web"]);
    supervisor.stop();
}

#[test]
fn an_unchanged_job_follows_the_replacement_of_its_source() {
    let config = |setup| {
        with_kept(&format!(
            "{{name: 'setup', exec: '{setup}'}}, {{name: 'web', exec: 'sleep 600', dependsOn: {{setup: 'exitSuccess'}}}},
             {{name: 'hook', exec: 'touch hook', when: {{source: 'setup', each: 'exitSuccess'}}}}"
        ))
    };
    let mut supervisor = start(&config("false"));
    supervisor.await_job("setup", "state", "failed");
    supervisor.configure(&config("true"));
    supervisor.cli(&["reload"]).ok();
    supervisor.await_pid("web");
    supervisor.await_file("hook");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn replacing_the_only_and_essential_job_does_not_end_the_supervisor() {
    let config =
        |word| format!("{{jobs: [{{name: 'web', shell: 'echo {word} >>runs; exec sleep 600', essential: true}}]}}");
    let mut supervisor = start(&config("old"));
    supervisor.await_lines("runs", 1);
    supervisor.configure(&config("new"));
    supervisor.cli(&["reload"]).ok();
    assert_eq!(supervisor.await_lines("runs", 2), ["old", "new"]);
    assert_eq!(supervisor.stop(), 128 + Signal::SIGTERM as i32);
}

#[test]
fn a_number_of_instances_set_by_hand_lasts_until_the_job_changes() {
    let mut supervisor = start(&with_kept("{name: 'web', exec: 'sleep 600'}"));
    supervisor.await_pid("web");
    let instances = || supervisor.job("web")["instances"].as_array().unwrap().len();
    supervisor.cli(&["scale", "web", "3"]).ok();
    supervisor.cli(&["reload"]).ok();
    assert_eq!(instances(), 3);
    supervisor.configure(&with_kept("{name: 'web', exec: 'sleep 601'}"));
    supervisor.cli(&["reload"]).ok();
    assert_eq!(instances(), 1);
    supervisor.stop();
}

#[test]
fn a_bad_file_changes_nothing() {
    let mut supervisor = start(&with_kept(""));
    let pid = supervisor.await_pid("kept");
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let listen =
        format!("{{jobs: [{{name: 'a', exec: 'true', deploy: {{listen: '{}'}}}}]}}", taken.local_addr().unwrap());
    for (file, complaint) in [
        ("{jobs: [", "config.json5"),
        ("{jobs: [{name: 'a', exce: 'true'}]}", "did you mean `exec`"),
        ("{jobs: [{name: 'a', exec: 'true', dependsOn: {nothing: 'started'}}]}", "nothing"),
        ("{jobs: [{name: '{{ nonsense }}'}]}", "nonsense"),
        (&listen, "cannot listen"),
    ] {
        supervisor.configure(file);
        supervisor.cli(&["reload", "--dry-run"]).fails(1, &[complaint]);
        supervisor.cli(&["reload"]).fails(1, &[complaint]);
    }
    std::fs::remove_file(supervisor.path("config.json5")).unwrap();
    supervisor.cli(&["reload"]).fails(1, &["config.json5"]);
    assert_eq!(supervisor.job("kept")["pid"], pid);
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn reloads_at_the_same_time_apply_a_change_once() {
    let mut supervisor = start(&with_kept(""));
    supervisor.await_pid("kept");
    supervisor.configure(&with_kept("{name: 'added', shell: 'echo >>runs; exec sleep 600'}"));
    let mut clients: Vec<_> = (0..8).map(|_| in_background(&supervisor, &["reload"])).collect();
    assert!(clients.iter_mut().all(|client| client.wait() == 0));
    assert_eq!(clients.iter().filter(|client| client.log().contains("+ job added")).count(), 1);
    supervisor.await_lines("runs", 1);
    supervisor.stop();
    assert_eq!(supervisor.lines("runs").len(), 1);
}

#[test]
fn a_new_state_folder_gets_a_warning() {
    let mut supervisor = start(&with_kept(""));
    supervisor.await_pid("kept");
    supervisor.configure(&format!("{{stateDir: 'elsewhere', jobs: [{KEPT}]}}"));
    supervisor.cli(&["reload"]).fails(0, &["warning: a new `stateDir` takes effect"]);
    supervisor.stop();
}

#[test]
fn a_job_stopped_by_hand_stays_stopped_when_it_changes_and_starts_as_the_new_one() {
    let config = |word| with_kept(&format!("{{name: 'web', shell: 'echo {word} >>runs; exec sleep 600'}}"));
    let mut supervisor = start(&config("old"));
    supervisor.await_lines("runs", 1);
    supervisor.cli(&["stop", "web"]).ok();
    supervisor.configure(&config("new"));
    supervisor.cli(&["reload"]).ok();
    assert_eq!(supervisor.job("web")["reason"], "stopped by hand");
    supervisor.cli(&["start", "web"]).ok();
    assert_eq!(supervisor.await_lines("runs", 2), ["old", "new"]);
    supervisor.stop();
}

#[test]
fn a_misspelt_dry_run_is_refused_and_applies_nothing() {
    let mut supervisor = start(&with_kept(""));
    supervisor.await_pid("kept");
    supervisor.configure(&with_kept("{name: 'added', exec: 'sleep 600'}"));
    let (status, answer) = supervisor.request("POST", "/v3/apply?dry-run=true", "");
    assert!(status == 400 && answer.contains("dryRun"), "{status} {answer}");
    assert_eq!(supervisor.request("GET", "/v3/jobs/added", "").0, 404);
    supervisor.stop();
}

#[test]
fn a_new_stop_timeout_holds_for_jobs_that_run_already() {
    let config = |seconds| {
        format!(
            "{{stopTimeout: {seconds}, jobs: [{{name: 'deaf', shell: 'trap \"\" TERM; touch armed; exec sleep 600'}}]}}"
        )
    };
    let mut supervisor = start(&config("600"));
    supervisor.await_file("armed");
    supervisor.configure(&config("0.1"));
    supervisor.cli(&["reload"]).ok();
    supervisor.cli(&["stop", "deaf"]).ok();
    supervisor.await_log("still running 100ms after its stop signal");
    supervisor.stop();
}

#[test]
fn a_wait_for_a_job_ends_when_a_reload_removes_it() {
    let mut supervisor = start(&with_kept("{name: 'gone', exec: 'sleep 600'}"));
    supervisor.await_pid("gone");
    let mut waiting = std::os::unix::net::UnixStream::connect(supervisor.path("control.sock")).unwrap();
    waiting.write_all(b"GET /v3/wait?source=gone&event=failed&timeout=30 HTTP/1.0\r\n\r\n").unwrap();
    supervisor.configure(&with_kept(""));
    supervisor.cli(&["reload"]).ok();
    assert!(std::io::read_to_string(waiting).unwrap().contains(" 410 "));
    supervisor.stop();
}

#[test]
fn a_reload_changes_the_rotation_of_a_file_that_stays_open() {
    let config = |rotation: &str| {
        format!(
            "{{jobs: [{{name: 'quiet', exec: 'sleep 60', logging: {{output: 'out'}}}},
                      {{name: 'talk', shell: 'while sleep 0.02; do seq 200; done', logging: {{output: 'out', {rotation}}}}}]}}"
        )
    };
    let mut supervisor = start(&config(""));
    supervisor.await_lines("out", 200);
    supervisor.configure(&config("maxSize: '2KB'"));
    supervisor.cli(&["reload"]).ok();
    supervisor.await_file("out.1");
    supervisor.configure(&config(""));
    supervisor.cli(&["reload"]).ok();
    eventually("the file outgrows its earlier limit", || supervisor.read("out").len() > 8000);
    supervisor.stop();
}

#[test]
fn a_reload_names_the_env_files_that_have_changed_until_their_job_restarts() {
    let sandbox = Sandbox::new();
    for name in ["app.env", "same.env", "secret"] {
        sandbox.write(name, "A=1");
    }
    let mut supervisor = sandbox.start(
        "{jobs: [{name: 'web', exec: 'sleep 60', replicas: 2, envFromFile: {B: 'secret'},
                  envFile: ['app.env', 'same.env', {path: 'later.env', required: false}]},
                 {name: 'task', exec: 'true', envFile: 'app.env'}]}",
    );
    eventually("both instances run", || supervisor.job("web")["instances"][1]["state"] == "running");
    supervisor.await_job("task", "state", "finished");
    for (name, content) in [("app.env", "A=2"), ("same.env", "A=1"), ("later.env", "C=1"), ("secret", "new")] {
        sandbox.write(name, content);
    }
    let expected = ["app.env", "later.env", "secret"]
        .map(|name| format!("{name} has changed since `web` started; `restart web` applies it"));
    for command in [&["reload", "--json", "--dry-run"][..], &["reload", "--json"]] {
        assert_eq!(supervisor.cli(command).json()["warnings"], json!(expected));
    }
    supervisor.cli(&["restart", "web"]).ok();
    assert_eq!(supervisor.cli(&["reload", "--json"]).json()["warnings"], json!([]));

    supervisor.write("app.env", "A='open");
    let warnings = supervisor.cli(&["reload", "--json"]).json()["warnings"].to_string();
    assert!(warnings.starts_with("[\"the next start of `web` would fail: app.env:1"), "{warnings}");
    assert!(!warnings.contains("applies"), "{warnings}");
    supervisor.stop();
}
