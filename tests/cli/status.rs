//! `status`, of a real supervisor.

use insta::assert_snapshot;
use serde_json::{Value, json};

use super::console::*;
use crate::support::*;

/// A job in each state that lasts.
fn sick_container() -> Supervisor {
    let supervisor = start(
        "{jobs: [
            {name: 'setup', exec: 'true'},
            {name: 'web', exec: 'sleep 600', replicas: 2, checks: [{script: 'true', interval: '1h'}]},
            {name: 'database', shell: 'echo opening; echo disk is full; exec sleep 600',
             checks: [{id: 'query', script: 'echo too many clients; exit 1', interval: '1h'}]},
            {name: 'worker', exec: 'sleep 600', dependsOn: {database: 'healthy'}},
            {name: 'flaky', shell: 'exit 3', restart: {attempts: 5, delay: '10m', interval: '2h'}},
            {name: 'broken', shell: 'exit 4'},
            {name: 'paused', exec: 'sleep 600'},
            {name: 'backup', exec: 'true', when: {interval: '1h'}},
        ]}",
    );
    for (job, state) in [("setup", "finished"), ("flaky", "backoff"), ("broken", "failed"), ("paused", "running")] {
        supervisor.await_job(job, "state", state);
    }
    supervisor.await_job("web", "health", "healthy");
    supervisor.await_job("database", "health", "unhealthy");
    supervisor.await_job("backup", "exitCode", 0);
    supervisor.await_log("disk is full");
    supervisor.cli(&["stop", "paused"]).ok();
    supervisor
}

#[test]
fn status_says_why_each_job_is_not_running() {
    let mut supervisor = sick_container();
    assert_snapshot!("all_jobs", masked(&supervisor.cli(&["status"]).ok()));
    supervisor.stop();
}

#[test]
fn status_of_a_job_adds_its_checks_events_and_last_lines() {
    let mut supervisor = sick_container();
    assert_snapshot!("one_job", masked(&supervisor.cli(&["status", "database"]).ok()));
    supervisor.stop();
}

#[test]
fn json_has_the_promised_fields_and_a_null_pid_where_nothing_runs() {
    let mut supervisor = sick_container();
    let status = supervisor.cli(&["status", "--json"]).json();
    assert_eq!(status["pid"], supervisor.pid());
    let summary = |job: &Value| {
        let alive = job.get("pid").unwrap().as_i64().map(|pid| is_alive(pid as i32));
        json!([job["name"], job["state"], job["health"], alive, job["restarts"]])
    };
    let jobs: Vec<Value> = status["jobs"].as_array().unwrap().iter().map(summary).collect();
    assert_eq!(
        jobs[..4],
        [
            json!(["setup", "finished", "unknown", null, 0]),
            json!(["web", "running", "healthy", true, 0]),
            json!(["database", "running", "unhealthy", true, 0]),
            json!(["worker", "waiting", "unknown", null, 0]),
        ]
    );
    assert!(status["jobs"][1]["memoryBytes"].as_u64().unwrap() > 0);
    assert_eq!(supervisor.cli(&["status", "broken", "--json"]).json()["jobs"][0]["exitCode"], 4);
    supervisor.stop();
}

#[test]
fn a_talkative_check_does_not_crowd_out_the_jobs_last_lines() {
    let mut supervisor = start(
        "{jobs: [{name: 'db', shell: 'echo disk is full; exec sleep 600',
                  health: {shell: 'echo refused; exit 2', interval: '20ms', ttl: 5, timeout: '10m'}}]}",
    );
    supervisor.await_log("disk is full");
    eventually("the check has said much", || supervisor.log().matches("refused").count() > 20);
    let status = supervisor.cli(&["status", "db"]).ok();
    assert!(status.contains("disk is full") && status.matches("[check] refused").count() == 1, "{status}");
    supervisor.stop();
}

#[test]
fn text_from_a_job_cannot_move_the_cursor() {
    let sandbox = Sandbox::new();
    sandbox.write("text", "a\x1b[2J\x1b]0;title\x07b\rc\x08\u{9b}1Ad\n");
    let mut supervisor = sandbox.start(
        "{jobs: [{name: 'noisy', shell: 'cat text; exec sleep 600', checks: [{script: 'cat text; exit 1', interval: '1h'}]}]}",
    );
    supervisor.await_job("noisy", "health", "unhealthy");
    eventually("the job's line is kept", || supervisor.cli(&["logs"]).ok().contains("title"));
    for command in [&["status"][..], &["status", "noisy"], &["logs"], &["events"], &["health"]] {
        let shown = on_terminal(&sandbox, NO_COLOR, command);
        assert!(shown.contains("[2J"), "{shown}");
        assert!(!shown.contains(|c: char| c.is_control() && c != '\n'), "{shown:?}");
    }
    supervisor.stop();
}

#[test]
fn colour_is_for_a_terminal_that_has_not_declined_it() {
    let mut supervisor = sick_container();
    for command in ["status", "logs", "events", "health"] {
        assert!(on_terminal(&supervisor, &[], &[command]).contains("\x1b["), "{command}");
        assert!(!on_terminal(&supervisor, NO_COLOR, &[command]).contains('\x1b'), "{command}");
        assert!(!on_terminal(&supervisor, &[("TERM", "dumb")], &[command]).contains('\x1b'), "{command}");
        assert!(!on_terminal(&supervisor, &[], &[command, "--json"]).contains('\x1b'), "{command}");
        assert!(!supervisor.cli(&[command]).stdout.contains('\x1b'), "{command}");
    }
    supervisor.stop();
}

#[test]
fn status_lists_a_thousand_jobs_in_the_order_of_the_file() {
    let names: Vec<String> = (0..1000).map(|n| format!("job{n}")).collect();
    let job = |name: &String| format!("{{name: '{name}', exec: 'true', when: {{source: 'SIGHUP'}}}},");
    let mut supervisor = start(&format!("{{jobs: [{}]}}", names.iter().map(job).collect::<String>()));
    supervisor.await_ready();
    let status = supervisor.cli(&["status"]).ok();
    let listed = status.lines().filter_map(|line| line.split(' ').next()).filter(|word| word.starts_with("job"));
    assert_eq!(listed.collect::<Vec<_>>(), names);
    supervisor.stop();
}
