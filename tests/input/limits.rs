//! Input past a limit is refused by the limit's name, within 1 GB and a bounded time.

use crate::support::{Ran, Sandbox, start};

const MANY: usize = 30_000;

#[track_caller]
fn assert_refused(name: &str, content: &str, limit: &str) {
    let sandbox = Sandbox::new();
    sandbox.write(name, content);
    let line = r#"ulimit -v 1048576; ulimit -t 60; ulimit -c 0; exec "$PILOTLIGHT" validate "$@""#;
    let arguments: &[&str] = if name.ends_with(".hcl") { &["--config-dir", ".", "{}"] } else { &[name] };
    Ran::of(sandbox.command("sh").args(["-c", line, "sh"]).args(arguments)).fails(1, &[limit]);
}

#[test]
fn a_huge_or_deep_file_and_too_many_jobs_are_refused() {
    assert_refused("c", &" ".repeat(17 << 20), "limit of 16 MiB");
    assert_refused("c", &"{a:[".repeat(MANY), "limit of 64");
    assert_refused("c", "{jobs: [{name: 'a', exec: 'true', replicas: 1001}]}", "limit of 1000");
    let jobs = "{jobs: [{{range loop 51}}{name: 'j{{.}}', exec: 'true', replicas: 1000},{{end}}]}";
    assert_refused("c", jobs, "limit of 50000");
}

#[test]
fn a_template_that_loops_or_writes_too_much_is_refused() {
    assert_refused("c", "{{range 100000}}{{range 100000}}{{end}}{{end}}", "limit of 1000000");
    assert_refused("c", "{{loop 9000000000}}", "limit of 1000000");
    assert_refused("c", &format!("{{{{range 100000}}}}{}{{{{end}}}}", "x".repeat(1000)), "limit of 16 MiB");
}

#[test]
fn a_template_that_doubles_a_text_is_refused() {
    for call in ["print $a $a", "println $a $a", r#"printf "%s%s" $a $a"#] {
        assert_refused(
            "c",
            &r#"{{$a := "x"}}{{range 60}}{{$a = CALL}}{{end}}"#.replace("CALL", call),
            "limit of 16 MiB",
        );
    }
}

#[test]
fn a_template_that_nests_too_deeply_is_refused() {
    assert_refused("c", &("{{if 1}}".repeat(MANY) + &"{{end}}".repeat(MANY)), "100");
    assert_refused("c", r#"{{define "a"}}{{template "a"}}{{end}}{{template "a"}}"#, "limit of 200");
    assert_refused("c", &["{{if 0}}", &"{{else if 0}}".repeat(MANY), "{{end}}"].concat(), "limit of 500");
}

#[test]
fn a_template_whose_calls_double_at_each_level_is_refused() {
    let level =
        |n: usize| format!(r#"{{{{define "{n}"}}}}{0}{0}{{{{end}}}}"#, format_args!(r#"{{{{template "{}"}}}}"#, n + 1));
    let levels: String = (0..50).map(level).collect();
    assert_refused("c", &(levels + r#"{{define "50"}}{{1 | not | not | not}}{{end}}{{template "0"}}"#), "more steps");
}

#[test]
fn deep_hcl_is_refused() {
    for opening in ["[", "-", "[ # ]\n", "{a="] {
        assert_refused("a.hcl", &format!("a = {}", opening.repeat(MANY)), "64");
    }
    assert_refused("a.hcl", &format!("check {}{{}}\n", "label ".repeat(MANY)), "limit of 64");
}

#[test]
fn large_requests_and_too_many_runtime_checks_are_refused() {
    let mut supervisor = start("{jobs: [{name: 'a', exec: 'sleep 600'}]}");
    let (status, answer) = supervisor.request("POST", "/v3/environ", &" ".repeat((1 << 20) + 1));
    assert!(status == 413 && answer.contains("limit of 1 MiB"), "{status} {answer}");
    let register = |n: usize| {
        supervisor.request("PUT", "/v1/agent/check/register", &format!(r#"{{"name": "c{n}", "ttl": "10m"}}"#))
    };
    (0..1000).for_each(|n| assert_eq!(register(n).0, 200));
    let (status, answer) = register(1000);
    assert!(status >= 400 && answer.contains("1000"), "{status} {answer}");
    assert_eq!(supervisor.stop(), 0);
}
