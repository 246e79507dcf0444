//! ContainerPilot 2 files: hooks, coprocesses, polling and signals.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::{IDLE, private};
use crate::support::{Ran, Sandbox, Signal, Supervisor, eventually, free_port, http, is_alive, under_test};

const APP: &str = "echo $$ >app; exec sleep 600";

fn sh(script: &str) -> Value {
    json!(["sh", "-c", script])
}

fn start(file: Value, app: &str) -> Supervisor {
    let sandbox = Sandbox::new();
    let address = format!("file://{}", sandbox.write("v2.json", file.to_string()).display());
    private::launch(&sandbox, &["--socket", "control.sock", "-config", &address, "--", "sh", "-c", app])
}

fn pid_in(sandbox: &Sandbox, file: &str, line: usize) -> i32 {
    sandbox.await_lines(file, line)[line - 1].parse().unwrap()
}

#[test]
fn pre_start_comes_first_and_coprocesses_start_before_the_application() {
    let file = json!({
        "preStart": sh("sleep 0.3; touch prepared"),
        "coprocesses": [{"name": "side", "command": sh("test -e prepared && echo $$ >side; exec sleep 600")}],
    });
    let mut supervisor = start(file, "test -e prepared && echo $CONTAINERPILOT_SIDE_PID >app; exec sleep 600");
    assert_eq!(pid_in(&supervisor, "app", 1), pid_in(&supervisor, "side", 1));
    assert_eq!(supervisor.stop(), 143);
}

#[test]
fn a_failed_pre_start_ends_the_run_with_its_code() {
    for (key, command, code) in [("preStart", sh("exit 9"), 9), ("onStart", json!("./missing"), 127)] {
        let file = json!({key: command, "postStop": "touch ran", "coprocesses": [{"command": "touch ran"}]});
        let mut supervisor = start(file, "touch ran");
        assert_eq!((supervisor.wait(), supervisor.exists("ran")), (code, false));
    }
}

#[test]
fn a_coprocess_is_logged_and_restarted_and_never_ends_the_run() {
    let file = json!({"coprocesses": [
        {"name": "twice", "command": sh("echo $((6*7)); echo $((6*8)) >&2; echo >>twice; exit 1"), "restarts": 2},
        {"command": sh("echo >>never")},
        {"command": "./missing", "restarts": "never"},
        {"command": sh("sleep 0.05; echo >>always"), "restarts": "unlimited"},
    ]});
    let mut supervisor = start(file, "until [ -e end ]; do sleep 0.02; done; exit 5");
    supervisor.await_lines("twice", 3);
    supervisor.await_lines("never", 1);
    supervisor.await_lines("always", supervisor.lines("always").len() + 8);
    supervisor.write("end", "");
    assert_eq!(supervisor.wait(), 5);
    assert_eq!((supervisor.lines("twice").len(), supervisor.lines("never").len()), (3, 1));
    let logged = |end| supervisor.log().lines().filter(|line| line.ends_with(end) && line.len() > 3).count();
    assert!(logged(" 42") >= 3 && logged(" 48") >= 3);
}

#[test]
fn stopping_goes_pre_stop_application_post_stop_with_coprocesses_still_up() {
    let file = json!({
        "stopTimeout": 600,
        "preStop": sh("sleep 0.3; kill -0 $(cat side) && echo preStop >>order; exit 1"),
        "postStop": sh("echo postStop >>order"),
        "coprocesses": [{"command": sh("echo $$ >side; exec sleep 600")}],
    });
    let app = format!("trap 'sleep 0.2; kill -0 $(cat side) && echo app >>order; exit 6' TERM; touch up; {IDLE}");
    let mut supervisor = start(file, &app);
    supervisor.await_file("up");
    supervisor.await_lines("side", 1);
    assert_eq!(supervisor.stop(), 6);
    assert_eq!(supervisor.lines("order"), ["preStop", "app", "postStop"]);
}

#[test]
fn post_stop_follows_the_applications_own_exit_and_its_failure_wins() {
    for (app, hook, code) in [(0, 0, 0), (3, 0, 3), (0, 8, 8), (3, 8, 8)] {
        let file = json!({"preStop": "touch pre", "postStop": sh(&format!("sleep 0.1; touch post; exit {hook}"))});
        let mut supervisor = start(file, &format!("exit {app}"));
        assert_eq!((supervisor.wait(), supervisor.exists("pre"), supervisor.exists("post")), (code, false, true));
    }
}

#[test]
fn post_stop_runs_even_when_the_application_had_to_be_killed() {
    for timeout in [1, -1] {
        let file = json!({"stopTimeout": timeout, "postStop": sh("sleep 0.2; touch post")});
        let mut supervisor = start(file, "trap '' TERM; touch up; exec sleep 600");
        supervisor.await_file("up");
        assert_eq!((supervisor.stop(), supervisor.exists("post")), (137, true), "stopTimeout {timeout}");
    }
}

#[test]
fn a_slow_pre_stop_takes_nothing_from_the_applications_time() {
    let file = json!({"stopTimeout": 2, "preStop": sh("sleep 2.5; touch pre")});
    let mut supervisor = start(file, &format!("trap 'test -e pre && exit 6' TERM; touch up; {IDLE}"));
    supervisor.await_file("up");
    assert_eq!(supervisor.stop(), 6);
}

#[test]
fn sighup_renews_coprocesses_and_their_restarts_and_keeps_the_application() {
    let file = |word: &str| {
        json!({"preStart": sh("echo >>prepared"), "preStop": sh("echo >>hooks"), "postStop": sh("echo >>hooks"), "coprocesses": [
            {"name": "steady", "command": sh(&format!("trap 'touch forwarded' HUP; echo $$ >>steady; {IDLE}"))},
            {"name": "brief", "command": sh(&format!("echo {word} >>brief")), "restarts": 1},
        ]})
    };
    let mut supervisor = start(file("old"), APP);
    let (app, steady) = (pid_in(&supervisor, "app", 1), pid_in(&supervisor, "steady", 1));
    supervisor.await_lines("brief", 2);
    supervisor.write("v2.json", file("new").to_string());
    supervisor.signal(Signal::SIGHUP);
    assert_eq!(supervisor.await_lines("brief", 4), ["old", "old", "new", "new"]);
    assert!(is_alive(pid_in(&supervisor, "steady", 2)) && !is_alive(steady) && is_alive(app));
    assert!(!supervisor.exists("hooks") && !supervisor.exists("forwarded"));
    assert_eq!(supervisor.stop(), 143);
    assert_eq!((supervisor.lines("prepared").len(), supervisor.lines("hooks").len()), (1, 2));
}

#[test]
fn sighup_keeps_the_application_when_its_hooks_and_coprocesses_change() {
    let mut supervisor = start(json!({"preStart": "true", "coprocesses": [{"command": "sleep 600"}]}), APP);
    let app = pid_in(&supervisor, "app", 1);
    let files = [
        json!({"preStart": "touch again", "coprocesses": [{"command": sh("echo >>added")}]}),
        json!({"postStop": "touch post", "coprocesses": [{"command": sh("echo  >>added")}]}),
    ];
    for (done, file) in files.iter().enumerate() {
        supervisor.write("v2.json", file.to_string());
        supervisor.signal(Signal::SIGHUP);
        supervisor.await_lines("added", done + 1);
        assert!(is_alive(app) && !supervisor.exists("again"));
    }
    assert_eq!((supervisor.stop(), supervisor.exists("post")), (143, true));
}

#[test]
fn sighup_keeps_the_application_when_the_last_coprocess_is_removed() {
    let file = json!({"logging": {}, "coprocesses": [{"command": sh("echo $$ >side; exec sleep 600")}]});
    let mut supervisor = start(file, APP);
    let (app, side) = (pid_in(&supervisor, "app", 1), pid_in(&supervisor, "side", 1));
    supervisor.write("v2.json", r#"{"logging": {}}"#);
    supervisor.signal(Signal::SIGHUP);
    eventually("the coprocess ends", || !is_alive(side));
    supervisor.write("v2.json", r#"{"coprocesses": [{"command": "touch back"}]}"#);
    supervisor.signal(Signal::SIGHUP);
    supervisor.await_file("back");
    assert!(is_alive(app));
    assert_eq!(supervisor.stop(), 143);
}

#[test]
fn sighup_with_a_broken_file_changes_nothing() {
    let mut supervisor = start(json!({"coprocesses": [{"command": sh("echo $$ >side; exec sleep 600")}]}), APP);
    let pids = [pid_in(&supervisor, "app", 1), pid_in(&supervisor, "side", 1)];
    supervisor.write("v2.json", r#"{"coprocesses": [{"comand": "true"}]}"#);
    supervisor.signal(Signal::SIGHUP);
    supervisor.await_log("comand");
    assert!(pids.into_iter().all(is_alive));
    assert_eq!(supervisor.stop(), 143);
}

#[test]
fn a_backend_follows_a_service_through_its_health_and_through_sigusr1() {
    let file = json!({
        "services": [{"name": "app", "port": 8080, "health": "test -e well", "poll": 1, "ttl": 600, "interfaces": "static:127.0.0.9"}],
        "backends": [{"name": "app", "poll": 1, "onChange": sh("echo \"[$($PILOTLIGHT instances app)]\" >>changes")}],
        "coprocesses": [{"command": sh("echo $$ >side; exec sleep 600")}],
    });
    let mut supervisor = start(file, APP);
    let pids = [pid_in(&supervisor, "app", 1), pid_in(&supervisor, "side", 1)];
    supervisor.write("well", "");
    supervisor.await_lines("changes", 1);
    supervisor.signal(Signal::SIGUSR1);
    supervisor.await_lines("changes", 2);
    supervisor.signal(Signal::SIGUSR1);
    assert_eq!(supervisor.await_lines("changes", 3), ["[127.0.0.9:8080]", "[]", "[127.0.0.9:8080]"]);
    assert!(pids.into_iter().all(is_alive));
    assert_eq!(supervisor.stop(), 143);
}

#[test]
fn a_service_with_no_health_command_is_passing_even_with_no_application() {
    let file = json!({
        "services": [{"name": "web", "port": 80, "poll": 1, "ttl": 600, "interfaces": ["static:127.0.0.9"]}],
        "backends": [{"name": "web", "poll": 1, "onChange": "touch found"}],
    });
    let mut supervisor = private::launch(&Sandbox::new(), &["-config", &file.to_string()]);
    supervisor.await_file("found");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn a_task_first_runs_after_one_period_and_is_killed_at_its_timeout() {
    let began = Instant::now();
    let task = json!({"command": sh("echo $$ >>runs; exec sleep 600"), "frequency": "700ms", "timeout": "400ms"});
    let mut supervisor = start(json!({"tasks": [task]}), APP);
    let first = pid_in(&supervisor, "runs", 1);
    assert!(began.elapsed() >= Duration::from_millis(700));
    supervisor.await_lines("runs", 2);
    assert!(!is_alive(first));
    assert_eq!(supervisor.stop(), 143);
}

#[test]
fn a_sensors_output_becomes_its_metric() {
    let port = free_port();
    let sensor = |name, check| json!({"namespace": "shop", "name": name, "help": "h", "type": "gauge", "poll": 1, "check": check});
    let sensors = [sensor("queue", "echo 12.5"), sensor("noise", "echo many")];
    let mut supervisor =
        start(json!({"telemetry": {"port": port, "interfaces": ["static:127.0.0.1"], "sensors": sensors}}), APP);
    eventually("the metric shows", || {
        http(port, "GET", "/metrics", "").is_ok_and(|(_, body)| body.contains("\nshop_queue 12.5\n"))
    });
    supervisor.await_log("must print one number");
    assert_eq!(supervisor.stop(), 143);
}

fn echo(words: &[&str]) -> Ran {
    let file =
        r#"{"services": [{"name": "my-web", "port": 80, "poll": 9, "ttl": 9, "interfaces": "static:127.0.0.9"}]}"#;
    let sandbox = Sandbox::new();
    Ran::of(private::command(&sandbox, under_test()).env("WHO", "me").args(["-config", file, "--", "echo"]).args(words))
}

#[test]
fn the_commands_arguments_are_templates_that_see_the_services_addresses() {
    let printed = echo(&["{{ .WHO }}", "{{ .UNSET | default \"x\" }}", "{{ .CONTAINERPILOT_MY_WEB_IP }}"]).ok();
    assert!(printed.lines().any(|line| line == "me x 127.0.0.9"), "{printed}");
}

#[test]
fn arguments_that_do_not_render_stay_as_typed_with_a_warning() {
    let printed = echo(&["{{ .WHO }}", "{{ json . }}"]).ok();
    assert!(printed.contains("{{ .WHO }} {{ json . }}\n") && printed.contains("left as typed"), "{printed}");
}

#[test]
fn mistakes_are_refused_by_name() {
    let cases = [
        (r#"{"etcd": {"endpoints": "x"}}"#, &["`etcd` is not supported", "use `consul`"][..]),
        (r#"{"coprocesses": [{"name": "x"}]}"#, &["command"]),
        (r#"{"coprocesses": [{"command": "x", "restarts": "often"}]}"#, &["restarts", "often"]),
        (r#"{"tasks": [{"command": "x"}]}"#, &["frequency"]),
        (r#"{"services": [{"name": "web", "port": 80, "poll": 0, "ttl": 1}]}"#, &["poll"]),
        (r#"{"preStart": "x", "postStp": "y"}"#, &["postStp", "postStop"]),
        (r#"{"preStart": "x", "jobs": []}"#, &["preStart"]),
    ];
    for (file, parts) in cases {
        Sandbox::new().cli(&["validate", file]).fails(1, parts);
    }
}

#[test]
fn stop_hooks_run_at_every_stop_and_a_failure_by_hand_ends_nothing() {
    let mut supervisor =
        start(json!({"preStop": sh("echo pre >>hooks"), "postStop": sh("echo post >>hooks; exit 7")}), APP);
    pid_in(&supervisor, "app", 1);
    supervisor.cli(&["restart", "app"]).ok();
    supervisor.await_job("postStop", "exitCode", 7);
    assert_eq!(supervisor.stop(), 7);
    assert_eq!(supervisor.lines("hooks"), ["pre", "post", "pre", "post"]);
}

#[test]
fn a_reload_brings_changed_stop_hooks_but_runs_no_new_pre_start() {
    let mut supervisor = start(json!({"preStop": "touch old", "postStop": "touch old"}), APP);
    pid_in(&supervisor, "app", 1);
    let file = json!({"preStart": "false", "preStop": "touch pre", "postStop": "touch post"});
    supervisor.write("v2.json", file.to_string());
    supervisor.cli(&["reload"]).fails(0, &["preStart", "next start"]);
    assert_eq!(supervisor.stop(), 143);
    assert_eq!(["old", "pre", "post"].map(|file| supervisor.exists(file)), [false, true, true]);
}

#[test]
fn a_shutdown_waits_for_a_post_stop_that_a_restart_began_and_runs_it_again() {
    let hook = "echo begin >>hooks; until [ -e go ]; do sleep 0.02; done; echo end >>hooks";
    let mut supervisor = start(json!({"postStop": sh(hook)}), APP);
    pid_in(&supervisor, "app", 1);
    supervisor.cli(&["restart", "app"]).ok();
    supervisor.await_lines("hooks", 1);
    supervisor.signal(Signal::SIGTERM);
    supervisor.await_job("app", "state", "stopped");
    supervisor.write("go", "");
    assert_eq!(supervisor.wait(), 143);
    assert_eq!(supervisor.lines("hooks"), ["begin", "end", "begin", "end"]);
}
