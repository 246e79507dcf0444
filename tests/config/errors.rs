//! What an error shows, and that it comes before anything starts.

use super::{job, validate};
use crate::support::start;

#[test]
fn an_error_shows_file_line_text_path_and_the_nearest_key() {
    let ran = validate("{\n  jobs: [\n    {name: 'app', restrats: 1},\n  ],\n}");
    let expected = "\
error: app.json5:3:19: jobs[0].restrats: unknown key `restrats`; did you mean `restarts`?
    3 |     {name: 'app', restrats: 1},
      |                   ^
";
    assert_eq!((ran.code, &*ran.stdout, &*ran.stderr), (1, "", expected));
}

#[test]
fn an_error_exits_1_before_anything_starts() {
    let mut run = start("{jobs: [{name: 'sound', exec: 'touch ran'}, {name: 'faulty', timeout: 'soon'}]}");
    assert_eq!(run.wait(), 1);
    assert!(run.read("stderr").contains("jobs[1].timeout") && !run.exists("ran"));
}

#[test]
fn all_errors_come_in_one_go_and_in_the_order_of_the_file() {
    let ran = validate(
        "{
            loging: {},
            jobs: [
                {name: 'a', restarts: 'lots'},
                'text',
                {exec: 'true'},
                {name: 'd', when: {source: 'a', once: 'helthy'}},
            ],
            watches: [{name: 'db'}],
        }",
    );
    let errors = ran.stderr.lines().filter_map(|line| line.strip_prefix("error: app.json5:"));
    let places: Vec<_> = errors.map(|error| (&error[..1], error.split(": ").nth(1).unwrap())).collect();
    let expected = [
        ("2", "loging"),
        ("4", "jobs[0].restarts"),
        ("5", "jobs[1]"),
        ("6", "jobs[2].name"),
        ("7", "jobs[3].when.once"),
        ("9", "watches[0].interval"),
    ];
    assert_eq!(places, expected);
}

#[test]
fn a_misspelt_key_is_not_also_reported_as_missing() {
    for text in ["{jobs: [{naem: 'app'}]}".to_owned(), job("health: {exec: 'true', intervall: 1}")] {
        let ran = validate(text).fails(1, &["did you mean"]);
        assert_eq!(ran.stderr.matches("error:").count(), 1, "{ran:?}");
    }
}

#[test]
fn a_hole_names_the_unset_variable() {
    for value in ["{{ .PORT }}", "{{ env `PORT` }}", "'{{ .PORT }}'", "\n{{ .PORT }}\n"] {
        validate(job(&format!("port: {value},"))).fails(1, &["the environment variable PORT is not set"]);
    }
}

#[test]
fn lines_are_those_of_the_file_and_not_of_its_rendering() {
    let text = "{jobs: [\n{{ range loop 5 }}\n{name: 'job{{ . }}'},\n{{ end -}}\n\n{name: 'last', {{ `timeout: 1` }}, prot: 1},\n]}";
    validate(text).fails(1, &["app.json5:6:36: jobs[5].prot", "6 | {name: 'last', {{ `timeout: 1` }}, prot: 1},"]);
}

#[test]
fn a_syntax_error_says_what_to_mend() {
    let cases = [
        ("", "the file is empty"),
        ("{jobs: [", "ends too early"),
        ("{\n# note\n}", "a comment begins with `//`"),
        ("{consul: “a”}", "curly quote"),
        ("{a: 1\nb: 2}", "app.json5:2:1:"),
        ("{} {}", "app.json5:1:4:"),
        ("[]", "expected an object"),
        (&"[".repeat(100_000), "nested deeper"),
    ];
    for (text, advice) in cases {
        validate(text).fails(1, &[advice]);
    }
}

#[test]
fn each_rule_of_a_job_is_enforced() {
    let cases = [
        ("name: ' '", "name: every job needs a name"),
        ("exec: ' '", "exec: the command is empty"),
        ("exec: []", "exec: the command is empty"),
        ("exec: 'a', shell: 'b'", "not both"),
        ("exec: 'a\\0'", "NUL"),
        ("restarts: -1", "restarts:"),
        ("restarts: 'unlimited', when: {source: 'app', each: 'healthy'}", "cannot go with `when.each`"),
        ("when: {once: 'startup', each: 'startup'}", "only one of"),
        ("when: {once: 'startup', interval: 1}", "only one of"),
        ("when: {interval: 0}", "at least 1ms"),
        ("when: {once: 'stratup'}", "did you mean `startup`?"),
        ("port: 80", "needs `health`"),
        ("port: 65536", "from 0 to 65535"),
        ("health: {exec: 'true'}", "needs an `interval`"),
        ("health: {exec: 'true', interval: 1, ttl: 0}", "health.ttl"),
        ("port: 1, health: {interval: 1}, initial_status: 'fine'", "passing, warning, critical"),
        ("port: 1, health: {interval: 1}, interfaces: 'eth0:inet7'", "expected an interface"),
        ("logging: {raw: 'maybe'}", "true or false"),
    ];
    for (keys, complaint) in cases {
        validate(job(keys)).fails(1, &["jobs[0]", complaint]);
    }
}

#[test]
fn each_rule_of_the_other_blocks_is_enforced() {
    let cases = [
        ("logging: {level: 'loud'}", "logging.level"),
        ("logging: {format: 'xml'}", "logging.format"),
        ("logging: {maxSize: '1MB'}", "only a file can be rotated"),
        ("logging: {output: 'log', maxSize: 'big'}", "logging.maxSize"),
        ("stopTimeout: 'soon'", "stopTimeout"),
        ("consul: {adress: 'a'}", "did you mean `address`?"),
        ("control: {sock: 'a'}", "did you mean `socket`?"),
        ("watches: [{interval: 1}]", "watches[0].name"),
        ("telemetry: {metrics: [{name: 'a', help: 'b', type: 'dial'}]}", "telemetry.metrics[0].type"),
    ];
    for (keys, complaint) in cases {
        validate(format!("{{{keys}}}")).fails(1, &[complaint]);
    }
}

#[test]
fn an_excerpt_hides_a_token() {
    let ran = validate("{consul: {token: 'hunter2', adress: 'a'}}").fails(1, &["token: '*******'"]);
    assert!(!ran.stderr.contains("hunter2"));
    for key in ["tokn", "toekn", "tokem", "Tokens", "acl_token"] {
        let ran = validate(format!("{{consul: {{{key}: 'hunter2', address: 'agent:8500'}}}}"));
        assert!(!ran.fails(1, &[key, "'agent:8500'"]).stderr.contains("hunter2"), "{key}");
    }
}
