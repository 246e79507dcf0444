//! Which jobs run: `enabled`, `autostart` and `exclusive`.

use crate::support::{Sandbox, start};

#[test]
fn what_depends_on_a_disabled_job_does_not_wait_and_its_hooks_do_not_run() {
    for (word, runs) in
        [("false", false), ("0", false), ("'no'", false), ("'Off'", false), ("''", true), ("'yes'", true)]
    {
        let mut supervisor = start(&format!(
            "{{jobs: [{{name: 'setup', exec: 'touch setup', enabled: {word}}},
                      {{name: 'a', exec: 'touch a', dependsOn: {{setup: 'exitSuccess'}}}},
                      {{name: 'b', exec: 'touch b', when: {{source: 'setup', once: 'exitSuccess'}}}},
                      {{name: 'hook', exec: 'touch hook', when: {{source: 'setup', once: 'stopped'}}}}]}}"
        ));
        assert_eq!(supervisor.wait(), 0);
        assert_eq!(["setup", "a", "b", "hook"].map(|name| supervisor.exists(name)), [runs, true, true, runs], "{word}");
    }
    Sandbox::new()
        .cli(&["validate", "{jobs: [{name: 'a', enabled: 'maybe'}]}"])
        .fails(1, &["jobs[0].enabled", "maybe"]);
}

#[test]
fn the_order_that_ran_through_a_disabled_job_still_holds() {
    let mut supervisor = start(
        "{jobs: [{name: 'init', exec: 'false'}, {name: 'migrate', exec: 'true', enabled: 'no', dependsOn: {init: 'exitSuccess'}},
                 {name: 'web', exec: 'touch web', when: {source: 'migrate', once: 'exitSuccess'}}]}",
    );
    assert_eq!((supervisor.wait(), supervisor.exists("web")), (1, false));
    assert!(!supervisor.log().contains("nothing here says when"));
}

#[test]
fn disabled_jobs_pass_on_their_conditions_beside_a_dependants_own_even_if_they_are_invalid() {
    let mut supervisor = start(
        "{jobs: [{name: 'db', shell: 'sleep 0.3; touch db'}, {name: 'redis', exec: 'true'},
                 {name: 'migrate', enabled: false, timeout: 'never', dependsOn: {db: 'exitSuccess'}},
                 {name: 'seed', enabled: false, dependsOn: {migrate: ''}},
                 {name: 'web', exec: 'cp db web', dependsOn: {redis: 'started', seed: ''}}]}",
    );
    assert_eq!((supervisor.wait(), supervisor.exists("web")), (0, true));
}

#[test]
fn a_job_without_autostart_waits_for_start_and_then_outlives_a_reload() {
    let config = |word: u8| {
        format!("{{jobs: [{{name: 'a', exec: 'sleep 60{word}', autostart: false, health: {{interval: 1}}}}]}}")
    };
    let mut supervisor = start(&config(0));
    assert!(supervisor.await_job("a", "state", "stopped")["reason"].as_str().unwrap().contains("autostart"));
    supervisor.cli(&["health"]).ok();
    supervisor.cli(&["start", "a"]).ok();
    let first = supervisor.await_pid("a");
    supervisor.configure(&config(1));
    supervisor.cli(&["reload"]).ok();
    supervisor.await_new_pid("a", first);
    supervisor.stop();
}

#[test]
fn an_exclusive_command_runs_with_only_what_it_depends_on() {
    let config = "{jobs: [{name: 'setup', exec: 'touch setup'}, {name: 'web', exec: 'touch web'},
                          {name: 'app', exclusive: true, dependsOn: {setup: 'exitSuccess'}}]}";
    for (command, expected) in [(&["--", "touch", "app"][..], [true, false, true]), (&[], [true, true, false])] {
        let mut supervisor = Sandbox::new().start_with(config, |line| _ = line.args(command));
        assert_eq!(supervisor.wait(), 0);
        assert_eq!(["setup", "web", "app"].map(|name| supervisor.exists(name)), expected);
    }
}

#[test]
fn of_several_conditions_on_one_job_the_strongest_counts() {
    let db = "{name: 'db', shell: 'sleep 0.3; touch db'}";
    let off = |name, state| format!("{{name: '{name}', enabled: false, dependsOn: {{db: '{state}'}}}}");
    for (first, second, waits) in [
        ("exitSuccess", "started", "dependsOn: {a: 'started', db: 'started'}"),
        ("started", "started", "dependsOn: {a: 'started', db: 'exitSuccess'}"),
        ("exitSuccess", "started", "dependsOn: {a: 'started', b: 'started'}"),
        ("started", "exitSuccess", "dependsOn: {a: 'started', b: 'started'}"),
        ("exitSuccess", "started", "dependsOn: {a: 'started'}, when: {source: 'db', once: 'started'}"),
    ] {
        let (a, b) = (off("a", first), off("b", second));
        let mut supervisor = start(&format!("{{jobs: [{db}, {a}, {b}, {{name: 'web', exec: 'cp db web', {waits}}}]}}"));
        assert_eq!((supervisor.wait(), supervisor.exists("web")), (0, true), "{a} {b} {waits}");
    }
}

#[test]
fn a_timeout_on_a_disabled_job_limits_the_wait_for_what_that_needed() {
    let mut supervisor = start(
        "{jobs: [{name: 'db', exec: 'sleep 60'}, {name: 'migrate', enabled: false, dependsOn: {db: 'exitSuccess'}},
                 {name: 'web', exec: 'true', essential: true, when: {source: 'migrate', once: 'exitSuccess', timeout: '50ms'}}]}",
    );
    assert_eq!(supervisor.wait(), 1);
    assert!(supervisor.log().contains("gave up waiting for db exitSuccess"));
}
