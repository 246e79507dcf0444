//! ContainerPilot's reload, which stops every job and starts it anew.

use super::IDLE;
use crate::support::{Sandbox, eventually, free_port, http, is_alive, start};

#[test]
fn every_job_stops_and_starts_anew_with_fresh_counters() {
    let config = |word: &str| {
        format!(
            "{{jobs: [{{name: 'crash', shell: 'echo >> crashes; exit 1', restarts: 2}},
                {{name: 'app', shell: 'sleep 600 & trap \"echo stop >> order; exit\" TERM; echo {word} >> order; wait'}}]}}"
        )
    };
    let mut supervisor = start(&config("old"));
    supervisor.await_lines("order", 1);
    supervisor.await_lines("crashes", 3);

    supervisor.configure(&config("new"));
    assert_eq!(supervisor.cli(&["-reload"]).ok(), "");
    assert_eq!(supervisor.await_lines("order", 3), ["old", "stop", "new"]);
    supervisor.await_lines("crashes", 6);
    assert_eq!(supervisor.job("crash")["restarts"], 2);
    supervisor.stop();
    assert_eq!(supervisor.lines("crashes").len(), 6);
}

#[test]
fn a_bad_file_is_refused_with_its_error_and_changes_nothing() {
    let mut supervisor = start(&format!("{{jobs: [{IDLE}]}}"));
    let (pid, taken) = (supervisor.await_pid("idle"), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let telemetry =
        format!("{{telemetry: {{port: {}, interfaces: ['static:127.0.0.1']}}}}", taken.local_addr().unwrap().port());
    for (config, error) in [
        ("{jobs: [{name: 'idle', exce: 'sleep 1'}]}", "exce"),
        ("{jobs: [", "config.json5"),
        ("{jobs: [{name: 'web', exec: 'true', port: 80}]}", "check"),
        ("{jobs: [{name: 'web', port: 80, health: {interval: 1}, interfaces: ['none0']}]}", "none0"),
        ("{control: {socket: 'missing/control.sock'}, jobs: [{name: 'a', exec: 'true'}]}", "control.socket"),
        (&telemetry, "telemetry.port"),
    ] {
        supervisor.configure(config);
        let (status, body) = supervisor.request("POST", "/v3/reload", "");
        assert!(status == 422 && body.contains(error), "{config}: {status} {body}");
        supervisor.cli(&["-reload"]).fails(1, &[error]);
    }
    std::fs::remove_file(supervisor.path("config.json5")).unwrap();
    supervisor.cli(&["-reload"]).fails(1, &["config.json5"]);
    assert_eq!(supervisor.await_pid("idle"), pid);
    supervisor.stop();
}

#[test]
fn the_only_job_may_ask_for_the_reload_that_stops_it() {
    let mut supervisor = start(
        "{jobs: [{name: 'setup', shell: 'echo stage {{ .STAGE }} >> stages; \
            if [ -z \"$STAGE\" ]; then $PILOTLIGHT -putenv STAGE=two && $PILOTLIGHT -reload; fi'}]}",
    );
    assert_eq!(supervisor.wait(), 0);
    assert_eq!(supervisor.lines("stages"), ["stage", "stage two"]);
}

#[test]
fn the_socket_and_the_telemetry_port_move_with_the_file() {
    let config = |socket: &str, port: u16| {
        format!(
            "{{control: {{socket: '{socket}'}}, telemetry: {{port: {port}, interfaces: ['static:127.0.0.1']}},
                jobs: [{{name: 'show', shell: 'echo $PILOTLIGHT_SOCKET >> sockets'}}]}}"
        )
    };
    let (old, new) = (free_port(), free_port());
    let mut supervisor = start(&config("control.sock", old));
    supervisor.await_lines("sockets", 1);
    supervisor.configure(&config("moved.sock", new));
    supervisor.cli(&["-reload"]).ok();

    assert_eq!(supervisor.await_lines("sockets", 2)[1], supervisor.path("moved.sock").to_str().unwrap());
    assert_eq!(supervisor.cli(&["--socket", "moved.sock", "-ping"]).ok(), "ok\n");
    eventually("the new port answers", || http(new, "GET", "/status", "").is_ok());
    assert!(!supervisor.exists("control.sock") && http(old, "GET", "/status", "").is_err());
    supervisor.stop();
}

#[test]
fn a_hundred_reloads_with_stop_hooks_and_telemetry_all_end_and_double_no_job() {
    let (sandbox, port) = (Sandbox::new(), free_port());
    let pair = |n| {
        format!(
            "{{name: 'app{n}', exec: 'sleep 601'}},
            {{name: 'hook{n}', exec: 'true', when: {{source: 'app{n}', once: 'stopping'}}}},"
        )
    };
    let mut supervisor = sandbox.start(&format!(
        "{{stopTimeout: 600, telemetry: {{port: {port}, interfaces: ['static:127.0.0.1']}}, jobs: [{}
            {{name: 'inside', shell: 'if rm ask 2>/dev/null; then $PILOTLIGHT -reload; fi; exec sleep 600'}}]}}",
        (0..50).map(pair).collect::<String>()
    ));
    let apps = || -> Vec<i32> {
        let is_app =
            |pid: &i32| std::fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|line| line.ends_with(b"601\0"));
        supervisor.processes().into_iter().filter(is_app).collect()
    };
    // In bursts, so that reloads also come while others are under way.
    for round in 0..20 {
        let last = supervisor.await_pid("app49");
        if round % 4 == 0 {
            sandbox.write("ask", "");
        }
        for _ in 0..5 {
            assert_eq!(supervisor.request("POST", "/v3/reload", "").0, 200);
        }
        supervisor.await_new_pid("app49", last);
        assert!(apps().into_iter().filter(|pid| is_alive(*pid)).count() <= 50);
    }
    eventually("each job runs once", || apps().len() == 50);
    assert_eq!(http(port, "GET", "/metrics", "").unwrap().0, 200);
    assert_eq!(supervisor.stop(), 0);
}
