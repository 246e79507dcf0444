//! `render`, `health`, commands on several jobs, and the advice of `validate`.

use std::os::unix::fs::MetadataExt;

use crate::support::{Ran, Sandbox, eventually, start, under_test};

#[test]
fn render_replaces_the_file_keeps_its_mode_and_leaves_it_alone_on_an_error() {
    let mut supervisor = start(
        "{watches: [{name: 'web', interval: 1}], jobs: [{name: 'web', port: 81, interfaces: 'static:10.1.2.3', health: {interval: 1}}]}",
    );
    supervisor.await_ready();
    supervisor.write("in", "$host{{ .UNSET }}{{ range instances \"web\" }} {{ .Address }}:{{ .Port }}{{ end }}");
    let before = supervisor.executable("out", "old").metadata().unwrap();
    eventually("the instance is there", || supervisor.cli(&["render", "in"]).stdout == "$host 10.1.2.3:81");
    supervisor.cli(&["render", "in", "out"]).ok();
    let after = supervisor.path("out").metadata().unwrap();
    assert!(after.mode() == before.mode() && after.ino() != before.ino());

    supervisor.write("in", "\n{{ instances \"wbe\" }}");
    supervisor.cli(&["render", "in", "out"]).fails(1, &["in:2:", "no watch is named `wbe`"]);
    assert_eq!(supervisor.read("out"), "$host 10.1.2.3:81");
    supervisor.stop();
}

#[test]
fn render_keeps_bytes_that_are_not_utf_8_in_the_template_and_in_variables() {
    use std::os::unix::ffi::OsStrExt;
    let sandbox = Sandbox::new();
    sandbox.write("in", b"# caf\xe9\n{{ .NAME }} {{ \"\xff\" }} \xf4\x8f\xbf\xa9");
    for arguments in [&["render", "in", "out"][..], &["-config", "in", "-template", "-out", "out"]] {
        Ran::of(sandbox.command(under_test()).env("NAME", std::ffi::OsStr::from_bytes(b"J\xf6rg")).args(arguments))
            .ok();
        assert_eq!(std::fs::read(sandbox.path("out")).unwrap(), b"# caf\xe9\nJ\xf6rg \xff \xf4\x8f\xbf\xa9");
        std::fs::remove_file(sandbox.path("out")).unwrap();
    }
}

#[test]
fn quote_keeps_any_value_and_its_absence_is_warned_of() {
    let (sandbox, secret) = (Sandbox::new(), r"a\nb\\c");
    let config = "{jobs: [{name: 'a', exec: ['printf', '%s', {{ quote .SECRET }}], logging: {output: 'seen'}}]}";
    let mut supervisor = sandbox.start_with(config, |command| _ = command.env("SECRET", format!("{secret}\"'")));
    assert_eq!((supervisor.wait(), sandbox.read("seen")), (0, format!("{secret}\"'")));
    assert!(!supervisor.log().contains("warning"));
    let unquoted = "{jobs: [{name: 'a', env: {A: \"{{ .SECRET }}\"}}]}";
    let ran = Ran::of(sandbox.command(under_test()).env("SECRET", secret).args(["validate", unquoted]));
    assert!(ran.stderr.contains("`quote`") && !ran.stderr.contains(secret), "{ran:?}");
}

#[test]
fn health_fails_for_a_dead_service_and_strictly_for_any_failure() {
    for (job, passes, passes_strictly) in [
        ("exec: 'false', restarts: 'unlimited'", false, false),
        ("exec: 'false', restarts: 1", false, false),
        ("exec: 'true', health: {interval: 1}", false, false),
        ("exec: 'false'", true, false),
        ("exec: 'true'", true, true),
    ] {
        let mut supervisor = start(&format!("{{jobs: [{{name: 'stay'}}, {{name: 'a', {job}}}]}}"));
        eventually("it has settled", || {
            ["backoff", "failed", "finished"].iter().any(|state| supervisor.job("a")["state"] == *state)
        });
        assert_eq!(supervisor.cli(&["health"]).code == 0, passes, "{job}");
        assert_eq!(supervisor.cli(&["health", "--strict"]).code == 0, passes_strictly, "{job}");
        supervisor.stop();
    }
}

#[test]
fn a_server_that_keeps_ending_well_at_once_is_reported_and_not_healthy() {
    let mut supervisor = start("{jobs: [{name: 'a', exec: 'true', restarts: 'unlimited'}]}");
    supervisor.await_log("a: it keeps ending at once");
    eventually("health fails", || supervisor.cli(&["health"]).stdout.contains("does not stay up"));
    supervisor.stop();
}

#[test]
fn commands_take_several_jobs_or_all_and_go_on_after_a_failure() {
    let mut supervisor = start(
        "{jobs: [{name: 'a', exec: 'sleep 600'}, {name: 'b', exec: 'sleep 600'}, {name: 'once', shell: 'echo >> runs'}]}",
    );
    let states = || ["a", "b"].map(|name| supervisor.job(name)["state"].as_str().unwrap().to_owned());
    supervisor.await_job("once", "state", "finished");
    supervisor.cli(&["stop", "a", "absent", "b"]).fails(1, &["no job is named `absent`"]);
    assert_eq!(states(), ["stopped"; 2]);
    supervisor.cli(&["start", "--all"]).ok();
    let first = supervisor.await_pid("b");
    supervisor.cli(&["restart", "--all"]).ok();
    assert_ne!(supervisor.await_pid("b"), first);
    supervisor.cli(&["signal", "a", "b", "CONT"]).ok();
    supervisor.cli(&["signal", "--all", "CONT"]).ok();
    supervisor.cli(&["signal", "HUP"]).fails(2, &["jobs or --all"]);
    supervisor.cli(&["stop", "--all"]).ok();
    assert_eq!((states(), supervisor.lines("runs").len()), (["stopped".to_owned(), "stopped".to_owned()], 1));
    supervisor.stop();
}

#[test]
fn validate_names_our_key_for_that_of_another_program() {
    let sandbox = Sandbox::new();
    for (keys, advice) in [
        ("command: 'x'", "`exec`"),
        ("autorestart: true", "`restarts`"),
        ("directory: '/'", "`workdir`"),
        ("depends_on: ['b']", "`dependsOn: {"),
        ("numprocs: 2", "`replicas`"),
        ("env: {PATH: '/opt:$PATH'}", "{{ .PATH }}"),
        ("dependsOn: {b: 'exitSuccess'}", "`b` has no command"),
    ] {
        let ran = sandbox.cli(&["validate", &format!("{{jobs: [{{name: 'a', {keys}}}, {{name: 'b'}}]}}")]);
        assert!(ran.stderr.contains(advice), "{ran:?}");
    }
}
