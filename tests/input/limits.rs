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
    for opening in ["[", "[ # ]\n", "{a="] {
        assert_refused("a.hcl", &format!("a = {}", opening.repeat(MANY)), "limit of 64");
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

#[test]
fn too_many_values_checks_or_watches_are_refused() {
    assert_refused("c", &format!("[{}]", "1,".repeat(2_000_000)), "limit of 2000000");
    assert_refused("a.hcl", &format!("a = [{}]", "1,".repeat(2_000_000)), "limit of 2000000");
    let job = |checks: usize, replicas: usize| {
        format!("{{jobs: [{{name: 'a', replicas: {replicas}, checks: [{}]}}]}}", "{ttl: 9},".repeat(checks))
    };
    assert_refused("c", &job(251, 1), "limit of 250");
    assert_refused("c", &job(101, 1000), "limit of 100000");
    assert_refused("c", "{watches: [{{range loop 10001}}{name: 'w{{.}}', interval: 1},{{end}}]}", "limit of 10000");
}

#[test]
fn an_env_file_that_is_huge_or_doubles_a_value_fails_its_job_by_the_limits_name() {
    for (content, limit) in [("#".repeat(17 << 20), "16 MiB"), (format!("A=x\n{}", "A=$A$A\n".repeat(60)), "128 KiB")] {
        let sandbox = Sandbox::new();
        sandbox.write("env", content);
        let mut supervisor = sandbox.start("{jobs: [{name: 'a', exec: 'true', envFile: 'env', essential: true}]}");
        assert_eq!(supervisor.wait(), 126);
        assert!(supervisor.log().contains(&format!("limit of {limit}")));
    }
}

#[test]
fn the_socket_cannot_grow_the_environment_past_what_a_job_can_start_with() {
    let mut supervisor = start("{jobs: [{name: 'a', exec: 'sleep 600'}]}");
    let set = |name: usize, bytes: usize| {
        supervisor.request("POST", "/v3/environ", &format!(r#"{{"V{name}": "{}"}}"#, "x".repeat(bytes)))
    };
    assert!(set(0, 128 << 10).1.contains("limit of 128 KiB"));
    (0..8).for_each(|name| assert_eq!(set(name, 120 << 10).0, 200));
    assert!(set(8, 120 << 10).1.contains("limit of 1 MiB"));
    supervisor.cli(&["restart", "a"]).ok();
    assert_eq!(supervisor.stop(), 0);
}
