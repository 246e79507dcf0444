//! What real files do, and is accepted.

use super::{job, validate};
use crate::support::start;

#[track_caller]
fn assert_clean(text: &str) {
    let ran = validate(text);
    assert!(ran.code == 0 && ran.stderr.is_empty(), "{text}: {ran:?}");
}

#[track_caller]
fn assert_warns(text: &str, warning: &str) {
    validate(text).fails(0, &["warning: app.json5:", warning]);
}

#[test]
fn the_whole_version_3_schema_is_accepted() {
    assert_clean(
        "{
            consul: {
                address: 'localhost:8501', scheme: 'https', token: 'secret',
                tls: {cafile: 'a', capath: 'b', clientcert: 'c', clientkey: 'd', servername: 'e', verify: true},
            },
            logging: {level: 'INFO', format: 'default', output: 'stdout'},
            stopTimeout: 5,
            control: {socket: '/run/app.socket'},
            jobs: [
                {name: 'setup', exec: ['true'], logging: {raw: true}, when: {interval: '1h'}},
                {name: 'preStop', exec: 'drain', when: {source: 'app', once: 'stopping'}},
                {
                    name: 'app', exec: 'serve', timeout: '1h', stopTimeout: '10s', restarts: 'unlimited',
                    when: {source: 'watch.db', once: 'healthy', timeout: '60s'},
                    health: {exec: 'probe', interval: 5, ttl: 10, timeout: '5s', logging: {raw: false}},
                    port: 80, initial_status: 'warning', tags: ['a'],
                    interfaces: ['eth0', 'eth1[1]', 'eth2:inet6', '10.0.0.0/8', 'fdc6::/64', 'inet', 'static:10.0.0.1'],
                    consul: {enableTagOverride: true, deregisterCriticalServiceAfter: '10m'},
                },
            ],
            watches: [{name: 'db', interval: 3, tag: 'primary', dc: 'east'}],
            telemetry: {
                port: 9090, interfaces: ['eth0'], tags: ['t'],
                metrics: [{namespace: 'a', subsystem: 'b', name: 'c', help: 'd', type: 'counter'}],
            },
        }",
    );
    assert_clean("{}");
}

#[test]
fn keys_match_whatever_their_case_and_underscores_and_one_value_is_a_list() {
    let mut run = start(
        "{STOP_TIMEOUT: '7', Jobs: {NAME: 42, Exec: ['echo', 1, false], re_starts: '1', Logging: {RAW: 'true'}}}",
    );
    assert_eq!(run.wait(), 0);
    assert_eq!(run.read("stdout"), "1 false\n1 false\n");
    assert_clean(&job(
        "port: '80', initialStatus: 'passing', tags: 'one', health: {exec: true, interval: '1', TTL: 2}",
    ));
}

#[test]
fn durations_take_the_syntax_of_go_or_seconds() {
    for duration in ["5", "'5'", "1.5", "'1h2m3.5s'", "'1500us'", "'2000µs'", "'.5s'", "'+1m'", "'1000000ns'"] {
        assert_clean(&job(&format!("timeout: {duration}")));
    }
    for duration in ["'5 s'", "'1d'", "'-1s'", "'s'", "true", "NaN", "Infinity", "1e300", "'999us'", "0", "[1]"] {
        validate(job(&format!("timeout: {duration}"))).fails(1, &["jobs[0].timeout"]);
    }
}

#[test]
fn of_a_repeated_key_the_last_wins_with_a_warning() {
    let mut run = start(&job("exec: 'touch first', EXEC: 'touch last'"));
    assert_eq!(run.wait(), 0);
    assert!(run.exists("last") && !run.exists("first"));
    assert!(run.log().contains("`exec` is given again below"));
}

#[test]
fn a_repeated_job_name_is_a_warning() {
    assert_warns("{jobs: [{name: 'twin'}, {name: 'twin'}]}", "jobs[1].name: an earlier job is also named `twin`");
}

#[test]
fn a_trigger_that_can_never_come_is_a_warning() {
    let cases = [
        ("{source: 'stup', once: 'exitSuccess'}", "did you mean `setup`?"),
        ("{source: 'watch.db', each: 'changed'}", "nothing is named `watch.db`"),
        ("{source: 'setup', once: 'healthy'}", "has no check"),
        ("{source: 'setup', once: 'shutdown'}", "never emits `shutdown`"),
        ("{source: 'setup', each: 'SIGHUP'}", "`source: \"SIGHUP\"`"),
        ("{source: 'setup'}", "no `once` or `each`"),
        ("{once: 'exitSuccess'}", "needs a `source`"),
    ];
    for (when, warning) in cases {
        assert_warns(&format!("{{jobs: [{{name: 'setup'}}, {{name: 'app', when: {when}}}]}}"), warning);
    }
}

#[test]
fn only_a_job_with_a_port_needs_a_name_that_suits_consul() {
    assert_clean("{jobs: [{name: 'My job_1!'}]}");
    validate("{jobs: [{name: 'My job_1!', port: 80, health: {exec: 'true', interval: 1, ttl: 2}}]}")
        .fails(1, &["jobs[0].name", "cannot name a service"]);
}

#[test]
fn shell_syntax_in_an_exec_string_is_a_warning_that_offers_shell() {
    for command in ["a | b", "a && b", "a > b", "echo $HOME", "sh -c \"a b\"", "a; b"] {
        assert_warns(&job(&format!("exec: '{command}'")), "use `shell:");
        assert_clean(&job(&format!("shell: '{command}'")));
        assert_clean(&job(&format!("exec: ['sh', '-c', '{command}']")));
    }
}

#[test]
fn a_key_that_has_no_effect_is_a_warning() {
    assert_warns("{logging: {output: 'log', maxFiles: 2}}", "without `maxSize`");
    assert_warns(&job("when: {interval: 1, timeout: 1}"), "has no effect");
}

#[test]
fn a_byte_order_mark_windows_line_ends_and_stray_bytes_in_comments_are_accepted() {
    validate(b"\xef\xbb\xbf// caf\xe9\r\n{\r\njobs: []\r\n}\r\n").ok();
}
