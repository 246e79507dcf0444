//! Values that ContainerPilot loads or refuses by accident, and values that would be lost: each gets a warning.

use super::{validate, with_file};
use crate::support::*;

#[test]
fn an_odd_value_loads_with_a_warning_at_its_key() {
    let service = "port: 80, health: {interval: 1}";
    for (keys, warning) in [
        ("initial_status: 'bogus'", "initial_status: `initial_status` has no effect"),
        ("interfaces: {a: 1}", "interfaces: `interfaces` has no effect"),
        ("port: '0x50', health: {interval: 1}", "port: this is read as `80`"),
        ("port: 80.5, health: {interval: 1}", "port: this is read as `80`"),
        ("port: 70000", "port: this is no port"),
        ("health: {interval: true}", "interval: this is read as `1`"),
        ("health: {interval: '010'}", "takes it for octal"),
        ("health: {interval: 1e10}", "interval: this is read as"),
        ("health: {interval: 1, timeout: -1}", "timeout: this is read as `0`"),
        ("health: {interval: 1, ttl: ''}", "ttl: this is empty"),
        ("stopTimeout: '-1s'", "stopTimeout: a negative time"),
        ("when: {interval: 1, timeout: 'bogus'}", "`timeout` has no effect"),
        ("when: {interval: ''}", "ContainerPilot never starts it"),
        ("when: {source: 'SIGHUP', once: 'bogus'}", "`bogus` is not an event"),
        ("logging: {raw: 2}", "raw: this is read as `true`"),
        ("restarts: Infinity", "`unlimited`"),
        ("restarts: 1.5", "read as `1`"),
        ("exec: ['echo', [1, null]]", "`[1 <nil>]`"),
        ("exec: ['']", "it will fail to start"),
        ("exec: 5", "put it in quotes"),
        (r"exec: ['grep', '\d']", "drops this backslash"),
        ("env: {VERSION: 1.10}", "does not keep its spelling"),
        (&format!("{service}, tags: [null]"), "a null in this list"),
        (&format!("{service}, interfaces: '10.0.0.1'"), "static:10.0.0.1"),
        ("health: {interval: 1, tcp: 80, method: 'PUT'}", "`method` has no effect"),
    ] {
        let ran = validate(format!("{{consul: 'c:1', jobs: [{{name: 'app', {keys}}}]}}"));
        assert!(ran.code == 0 && ran.stderr.contains(warning), "{keys}: {ran:?}");
    }
    for list in ["[null]", "''", "5", "{web: {exec: 'x'}}"] {
        let ran = validate(format!("{{consul: 'c:1', jobs: {list}, watches: {list}}}"));
        assert!(ran.code == 0 && ran.stderr.matches("ignored").count() == 2, "{list}: {ran:?}");
    }
}

#[test]
fn an_empty_port_is_none_in_a_file_of_containerpilot() {
    let ran = validate("{consul: '', telemetry: {port: ''}, jobs: [{name: 'a', port: '{{ .PORT }}', tags: ['t']}]}");
    ran.fails(0, &["jobs[0].port: this is read as `0`", "telemetry.port"]);
    validate("{jobs: [{name: 'a', port: '{{ .PORT }}'}]}").fails(1, &["PORT is not set"]);
}

#[test]
fn a_key_that_containerpilot_never_had_ends_its_leniency() {
    for (top, job) in [
        ("stayUp: true,", ""),
        ("", "shell: 'x'"),
        ("", "when: {cron: '* * * * *'}"),
        ("logging: {syslog: false},", ""),
    ] {
        validate(format!("{{consul: 'c:1', {top} jobs: [{{name: 'a', port: 70000, {job}}}]}}"))
            .fails(1, &["jobs[0].port"]);
    }
    validate("{consul: {}, jobs: {web: {shell: 'x'}}}").fails(1, &["unknown key `web`"]);
}

#[test]
fn a_warning_names_its_value_unless_that_may_be_a_secret() {
    let variables = [("TZ", "Asia/Tokio"), ("CONSUL_HTTP_ADDR", "me:hunter2@agent:8500"), ("N", "0x50")];
    for (file, shown) in [
        ("{jobs: [{name: 'a', when: {cron: '0 1 * * *'}}]}", "Asia/Tokio"),
        ("{jobs: [{name: 'app', port: '{{ .N }}', health: {interval: 1}}], consul: 'c:1'}", "0x50"),
        ("{jobs: [{name: 'a', restarts: 1.50}]}", "1.50"),
        ("{jobs: [{name: 'a', stopTimeout: '-3s'}]}", "-3s"),
        ("{watches: [{name: 'a/b', interval: 1}], consul: 'c:1'}", "a/b"),
        ("{watches: [{name: 'a', interval: 1}]}", "agent:8500"),
        ("{consul: {}}", "agent:8500"),
        ("{jobs: [{name: 'a', env: {PIN: 7.770}}]}", "PIN"),
    ] {
        // As in a log, there is no excerpt here.
        let said = with_file(file, &variables, &["validate", "--json", "app.json5"]).stdout;
        assert!(said.contains(shown) && !said.contains("hunter2") && !said.contains("7.77"), "{file}: {said}");
    }
}

#[test]
fn a_regular_expression_means_what_it_does_in_go() {
    for (pattern, text, expected) in [
        (r"[\w-.]+", "a-.b c", "_ _"),
        (r"\${a}", "x${a}", "x_"),
        (r"a{2}{", "aa{a", "_a"),
        (r"[[a&&]", "[a&b", "___b"),
        (r"\Q.*\E\141", ".*a.", "_."),
        (r"\<a\>", "<a> a", "_ a"),
        (r"[[:digit:]-x]", "1-y", "__y"),
    ] {
        let template = format!("{{{{ regexReplaceAll `{pattern}` \"_\" `{text}` }}}}");
        assert_eq!(with_file(template, &[], &["-config", "app.json5", "-template"]).ok(), expected, "{pattern}");
    }
}

#[test]
fn a_second_configuration_replaces_the_first_with_a_warning() {
    let ran = with_file("{}", &[], &["validate", "-config", "missing", "-config", "app.json5"]);
    assert!(ran.code == 0 && ran.stderr.contains("`-config` is given again"), "{ran:?}");
}

#[test]
fn an_env_file_that_loses_a_part_of_a_value_names_the_key_and_shows_none_of_it() {
    let sandbox = Sandbox::new();
    sandbox.write("e.env", "TWO=a$$b\nHASH=$2b$10$SaltSalt.tail\n");
    let mut supervisor =
        sandbox.start("{jobs: [{name: 'a', envFile: ['/dev/null', 'e.env'], exec: 'printenv TWO', restarts: 1}]}");
    assert_eq!(supervisor.wait(), 0);
    let log = supervisor.log();
    assert!(
        log.contains("a$b") && log.matches("a part of HASH is lost").count() == 1 && !log.contains("Salt"),
        "{log}"
    );
}

#[test]
fn a_procfiles_line_runs_in_the_shell_that_has_sourced_the_profile() {
    let sandbox = Sandbox::new();
    sandbox.write(".profile", "PRIVATE=sourced; serve() { echo \"$PRIVATE $1 $A\" > out; }\n");
    sandbox.write("Procfile", "web: A=1 serve $PORT\n");
    sandbox.cli(&["--procfile", "Procfile", "--socket", "control.sock"]).ok();
    assert_eq!(sandbox.read("out"), "sourced 5000 1\n");
}

#[test]
fn under_containerpilots_name_a_shutdown_runs_the_hooks_of_a_job_that_never_started() {
    for (name, runs) in [("containerpilot", true), ("pilotlight", false)] {
        let sandbox = Sandbox::new();
        std::os::unix::fs::symlink(under_test(), sandbox.path(name)).unwrap();
        sandbox.configure(
            "{jobs: [{name: 'pre', exec: 'sleep 600'}, {name: 'app', exec: 'true', when: {source: 'pre', once: 'exitSuccess'}},
                {name: 'post', exec: 'touch undone', when: {source: 'app', once: 'stopped'}}]}",
        );
        let mut supervisor =
            sandbox.launch(sandbox.command(sandbox.path(name)).args(["-config", "config.json5"]), |_| {});
        supervisor.await_pid("pre");
        assert_eq!((supervisor.stop(), sandbox.exists("undone")), (0, runs));
    }
}
