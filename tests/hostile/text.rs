//! Names, notes and output stay text wherever they go, and callers can do only what is theirs.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;

use serde_json::{Value, json};

use super::rig::CANARY;
use crate::support::{Ran, Sandbox, eventually, eventually_some, free_port, http, start, under_test};

/// What means something to a URL, a metric's label, JSON, a log, a terminal or a shell.
const AWKWARD: &str = "a/../b?c#d%41 \"e\\' $(touch ran) `touch ran`;\nforged \u{1b}[2J é";

fn quoted() -> String {
    json!(AWKWARD).to_string()
}

#[test]
fn a_job_of_any_name_can_be_commanded() {
    let mut supervisor =
        start(&format!("{{jobs: [{{name: {}, exec: 'sleep 600'}}, {{name: 'b', exec: 'sleep 600'}}]}}", quoted()));
    let bystander = supervisor.await_pid("b");
    supervisor.cli(&["stop", AWKWARD]).ok();
    let status = supervisor.cli(&["status", AWKWARD, "--json"]).json();
    assert_eq!((&status["jobs"][0]["name"], &status["jobs"][0]["state"]), (&json!(AWKWARD), &json!("stopped")));
    supervisor.cli(&["start", AWKWARD]).ok();
    supervisor.cli(&["wait", AWKWARD, "started", "--timeout", "20s"]).ok();
    assert_eq!(supervisor.job("b")["pid"], bystander);
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn names_and_notes_forge_no_line_and_move_no_cursor() {
    let name = quoted();
    let mut supervisor = start(&format!(
        "{{jobs: [{{name: {name}, shell: 'echo hello; exec sleep 600', checks: [{{id: {name}, notes: {name}, ttl: '10m'}}]}}]}}"
    ));
    supervisor.await_log("hello");
    supervisor.cli(&["wait", AWKWARD, "started", "--timeout", "20s"]).ok();
    supervisor.cli(&["check", "pass", AWKWARD]).ok();
    supervisor.cli(&["check", "fail", AWKWARD, AWKWARD]).ok();
    let checks: Value = serde_json::from_str(&supervisor.request("GET", "/v1/agent/checks", "").1).unwrap();
    assert_eq!((&checks[AWKWARD]["Output"], &checks[AWKWARD]["Notes"]), (&json!(AWKWARD), &json!(AWKWARD)));

    let commands: [&[&str]; 7] = [
        &["status"],
        &["status", AWKWARD],
        &["events"],
        &["logs"],
        &["health"],
        &["graph", "config.json5"],
        &["restart", AWKWARD],
    ];
    let shown = commands.map(|command| supervisor.cli(command)).map(|ran| ran.stdout + &ran.stderr);
    assert_eq!(supervisor.stop(), 0);
    for text in shown.into_iter().chain([supervisor.log()]) {
        assert!(text.contains("a/../b") && !text.contains("\nforged") && !text.contains('\u{1b}'), "{text}");
    }
}

#[test]
fn a_name_is_escaped_in_metric_labels() {
    let port = free_port();
    let mut supervisor = start(&format!(
        r#"{{telemetry: {{port: {port}, interfaces: ['static:127.0.0.1'], metrics: [{{name: 'm', type: 'gauge', help: 'x\nforged 1'}}]}},
            jobs: [{{name: 'a"}} 1\\\nforged', exec: 'sleep 600'}}]}}"#
    ));
    let metrics = eventually_some("the job is in the metrics", || {
        http(port, "GET", "/metrics", "").ok().map(|(_, body)| body).filter(|body| body.contains("=\"a"))
    });
    assert!(metrics.contains(r#"="a\"} 1\\\nforged""#) && !metrics.contains("\nforged"), "{metrics}");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn the_profile_wrapper_passes_arguments_and_variables_on_untouched() {
    let (sandbox, text) = (Sandbox::new(), quoted());
    sandbox.write("$(touch ran) x/.profile", "export FROM_PROFILE=yes");
    let show = r#"'printf "%s|" "$1" "$VALUE" "$FROM_PROFILE" > ../seen'"#;
    let mut supervisor = sandbox.start(&format!(
        "{{jobs: [{{name: {text}, exec: ['sh', '-c', {show}, 'sh', {text}], env: {{VALUE: {text}}},
                    profile: true, workdir: '$(touch ran) x', essential: true}}]}}"
    ));
    assert_eq!(supervisor.wait(), 0);
    assert_eq!(sandbox.read("seen"), format!("{AWKWARD}|{AWKWARD}|yes|"));
    assert!(!sandbox.exists("ran") && !sandbox.exists("$(touch ran) x/ran"));
}

#[test]
fn a_check_output_with_a_nul_still_reaches_the_hook_that_it_triggers() {
    let mut supervisor = start(
        r#"{jobs: [
            {name: 'app', exec: 'sleep 600', checks: [{id: 'beat', ttl: '10m', status: 'passing'}]},
            {name: 'hook', shell: 'echo "$PILOTLIGHT_EVENT_DETAIL" > detail', when: {source: 'app', each: 'unhealthy'}}]}"#,
    );
    supervisor.await_job("app", "health", "healthy");
    assert_eq!(supervisor.request("PUT", "/v1/agent/check/fail/beat?note=%24(touch+ran)%00x", "").0, 200);
    supervisor.await_lines("detail", 1);
    assert!(!supervisor.exists("ran"));
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn a_line_break_in_a_header_or_an_address_is_refused_at_load() {
    let checks = [
        r"http: 'http://127.0.0.1:1/', header: {A: ['x\r\nB: y']}",
        r"http: 'http://127.0.0.1:1/', header: {'A: x\r\nB': ['y']}",
        r"http: 'http://127.0.0.1:1/', method: 'GET / HTTP/1.1\r\nB:'",
        r"http: 'http://127.0.0.1:1/ HTTP/1.1\r\nB: y'",
    ];
    for check in checks {
        let config = format!("{{checks: [{{name: 'c', interval: '1s', {check}}}]}}");
        Sandbox::new().cli(&["validate", &config]).fails(1, &["checks[0]"]);
    }
}

#[test]
fn a_tag_is_escaped_in_a_request_to_consul() {
    let consul = TcpListener::bind("127.0.0.1:0").unwrap();
    consul.set_nonblocking(true).unwrap();
    let address = consul.local_addr().unwrap();
    let mut supervisor = start(&format!(
        "{{consul: '{address}', watches: [{{name: 'db', interval: 1, tag: {}}}], jobs: [{CANARY}]}}",
        json!(format!("{AWKWARD}&dc=other"))
    ));
    let request = eventually_some("the watch asks", || {
        let line = BufReader::new(consul.accept().ok()?.0).lines().next()?.ok()?;
        Some(line).filter(|line| line.contains("/v1/health/service/db?"))
    });
    let query = request.split(' ').nth(1).unwrap().split_once('?').unwrap().1;
    let pairs: Vec<_> =
        form_urlencoded::parse(query.as_bytes()).filter(|(key, _)| key == "tag" || key == "dc").collect();
    assert_eq!(pairs, [("tag".into(), format!("{AWKWARD}&dc=other").into())]);
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn the_telemetry_port_changes_nothing() {
    let port = free_port();
    let mut supervisor =
        start(&format!("{{telemetry: {{port: {port}, interfaces: ['static:127.0.0.1']}}, jobs: [{CANARY}]}}"));
    let pid = supervisor.await_pid("canary");
    eventually("the port answers", || http(port, "GET", "/status", "").is_ok());
    let routes = ["/v3/reload", "/v3/environ", "/v3/maintenance/enable", "/v3/jobs/canary/stop", "/v3/logs"];
    for path in routes.into_iter().chain(["/v1/agent/check/register", "/metrics/../v3/reload"]) {
        for method in ["GET", "POST", "PUT"] {
            let (status, _) = http(port, method, path, "").unwrap();
            assert!(matches!(status, 404 | 405), "{method} {path}: {status}");
        }
    }
    let status = supervisor.cli(&["status", "--json"]).json();
    assert_eq!((&status["maintenance"], &status["jobs"][0]["pid"]), (&json!(false), &json!(pid)));
    assert_eq!(supervisor.stop(), 0);
}

#[test]
#[ignore = "needs root"]
fn the_user_of_a_job_can_report_but_neither_set_the_environment_nor_run_anything() {
    let mut supervisor =
        start("{jobs: [{name: 'app', exec: 'sleep 600', user: '54321', checks: [{id: 'beat', ttl: '10m'}]}]}");
    let pid = supervisor.await_pid("app");
    // Where the build is, another user may not be able to reach it.
    Ran::of(supervisor.command("install").args([under_test(), "pilotlight"])).ok();
    let run_as = |uid, arguments: &[&str]| {
        let mut command = supervisor.command(supervisor.path("pilotlight"));
        Ran::of(command.env("PILOTLIGHT_SOCKET", "control.sock").args(arguments).uid(uid).gid(uid))
    };
    run_as(54321, &["check", "pass", "beat"]).ok();
    run_as(54322, &["check", "fail", "beat"]).fails(1, &["only root"]);
    let forbidden: [&[&str]; 7] = [
        &["-putenv", "A=b"],
        &["-reload"],
        &["reload"],
        &["restart", "app"],
        &["signal", "app", "KILL"],
        &["-maintenance", "enable"],
        &["logs"],
    ];
    for arguments in forbidden {
        run_as(54321, arguments).fails(1, &["only root"]);
    }
    let app = supervisor.job("app");
    assert!(app["pid"] == pid && app["health"] == "healthy", "{app}");
    assert_eq!(supervisor.stop(), 0);
}
