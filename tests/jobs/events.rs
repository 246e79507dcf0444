//! Which events there are, and what a triggered job learns of them.

use super::finish;
use crate::support::{Sandbox, start};

/// A job for each event, which appends what it was told to a file of the event's name.
fn listeners(source: &str, events: &[&str]) -> String {
    let told = "$PILOTLIGHT_EVENT/$PILOTLIGHT_EVENT_SOURCE/$PILOTLIGHT_EVENT_DETAIL";
    let listener = |event| {
        format!(
            "{{name: 'on-{event}', shell: 'echo \"{told}\" >> {event}', when: {{source: '{source}', each: '{event}'}}}},"
        )
    };
    events.iter().map(listener).collect()
}

const OF_A_RUN: [&str; 6] = ["started", "exitSuccess", "exitFailed", "error", "stopping", "stopped"];

fn counts(sandbox: &Sandbox) -> [usize; 6] {
    OF_A_RUN.map(|event| sandbox.lines(event).len())
}

#[test]
fn a_successful_run_emits_started_exit_success_stopping_and_stopped() {
    let run = finish(&format!("{{jobs: [{{name: 'app', exec: 'true'}}, {}]}}", listeners("app", &OF_A_RUN)));
    assert_eq!(counts(&run), [1, 1, 0, 0, 1, 1]);
    assert!(run.read("exitSuccess").starts_with("exitSuccess/app/"));
}

#[test]
fn a_failed_run_emits_exit_failed_with_its_code() {
    let mut run = start(&format!("{{jobs: [{{name: 'app', shell: 'exit 7'}}, {}]}}", listeners("app", &OF_A_RUN)));
    assert_eq!(run.wait(), 1, "one listener needed success");
    assert_eq!(counts(&run), [1, 0, 1, 0, 1, 1]);
    let told = run.read("exitFailed");
    assert!(told.starts_with("exitFailed/app/") && told.contains('7'), "{told}");
}

#[test]
fn a_program_that_cannot_start_gives_exit_failed_and_a_log_line_with_the_cause() {
    let cases = [
        ("no-such-program", "not found in PATH"),
        ("./absent", "./absent: not found"),
        ("./plain", "chmod +x"),
        ("./folder", "is a folder"),
        ("./orphaned", "/no/such/interpreter"),
    ];
    for (program, cause) in cases {
        let sandbox = Sandbox::new();
        sandbox.write("plain", "#!/bin/sh\n");
        sandbox.write("folder/file", "");
        sandbox.executable("orphaned", "#!/no/such/interpreter\n");
        let hooks = listeners("app", &["started", "error", "exitFailed"]);
        let mut run = sandbox.start(&format!("{{jobs: [{{name: 'app', exec: '{program}'}}, {hooks}]}}"));
        assert_eq!(run.wait(), 1, "one listener needed a start");
        assert!(run.read("error").contains(cause), "{program}");
        assert!(run.read("exitFailed").contains(cause) && !run.exists("started"), "{program}");
        assert!(run.log().lines().any(|line| line.contains("error: app") && line.contains(cause)), "{program}");
    }
}

#[test]
fn global_events_need_no_source() {
    for source in ["", "global"] {
        let hooks = listeners(source, &["shutdown", "quit"]);
        let mut run = start(&format!(
            "{{jobs: [{hooks} {{name: 'app', exec: 'sleep 600', when: {{source: '{source}', once: 'startup'}}}}]}}"
        ));
        run.await_pid("app");
        assert!(!run.exists("shutdown") && !run.exists("quit"));
        assert_eq!(run.stop(), 0);
        assert_eq!([run.read("shutdown"), run.read("quit")], ["shutdown/global/\n", "quit/global/\n"]);
    }
}

#[test]
fn a_job_on_shutdown_also_runs_when_the_others_have_finished() {
    let run = finish(&format!("{{jobs: [{{name: 'app', exec: 'true'}}, {}]}}", listeners("", &["shutdown"])));
    assert_eq!(run.lines("shutdown").len(), 1);
}

#[test]
fn maintenance_hooks_run_once_each_and_the_app_keeps_its_process() {
    let hooks = listeners("", &["enterMaintenance", "exitMaintenance"]);
    let mut run = start(&format!("{{jobs: [{{name: 'app', exec: 'sleep 600'}}, {hooks}]}}"));
    let pid = run.await_pid("app");
    run.cli(&["-maintenance", "enable"]).ok();
    run.await_lines("enterMaintenance", 1);
    run.cli(&["-maintenance", "disable"]).ok();
    run.await_lines("exitMaintenance", 1);
    assert_eq!(run.await_pid("app"), pid);
    assert_eq!(run.stop(), 0);
    assert_eq!([run.lines("enterMaintenance").len(), run.lines("exitMaintenance").len()], [1, 1]);
}

#[test]
fn a_job_without_a_command_has_health_and_stops_at_shutdown() {
    let hooks = listeners("outside", &["healthy", "stopping", "stopped"]);
    let mut run =
        start(&format!("{{jobs: [{{name: 'outside', health: {{exec: 'true', interval: 600, ttl: 900}}}}, {hooks}]}}"));
    run.await_lines("healthy", 1);
    assert!(!run.exists("stopping"));
    assert_eq!(run.stop(), 0);
    assert_eq!([run.lines("stopping").len(), run.lines("stopped").len()], [1, 1]);
}

#[test]
fn a_job_can_react_to_its_own_events_through_another() {
    let mut run = start(
        "{jobs: [
            {name: 'stay', exec: 'sleep 600'},
            {name: 'ping', shell: 'echo >> rounds', when: {source: 'pong', each: 'exitSuccess'}},
            {name: 'pong', exec: 'true', when: {source: 'ping', each: 'exitSuccess'}},
        ]}",
    );
    run.await_ready();
    run.cli(&["start", "pong"]).ok();
    run.await_lines("rounds", 20);
    assert_eq!(run.stop(), 0);
}
