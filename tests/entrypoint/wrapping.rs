//! `pilotlight -- COMMAND`: streams, exit codes and signals.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use super::{IDLE, private};
use crate::support::{Ran, Sandbox, Signal, eventually, under_test};

fn wrap(sandbox: &Sandbox, command: &[&str]) -> Ran {
    private::run(sandbox, &[&["--"], command].concat())
}

#[test]
fn the_command_has_our_streams_and_we_add_nothing() {
    let sandbox = Sandbox::new();
    let input = File::open(sandbox.write("input", "no line end")).unwrap();
    let ran =
        Ran::of(private::command(&sandbox, under_test()).args(["--", "sh", "-c", "cat; printf e >&2"]).stdin(input));
    assert_eq!((ran.code, &*ran.stdout, &*ran.stderr), (0, "no line end", "e"));
}

#[test]
fn arguments_arrive_intact() {
    let words = ["--", "printf", "[%s]", "", "a  b", "--", "-config", "{{ .HOME }}", "$PORT"];
    let sandbox = Sandbox::new();
    let mut command = private::command(&sandbox, under_test());
    let output = command.args(words).arg(OsStr::from_bytes(b"\xff")).output().unwrap();
    assert_eq!(output.stdout, b"[][a  b][--][-config][{{ .HOME }}][$PORT][\xff]");
}

#[test]
fn the_commands_code_is_ours_and_needs_no_comment() {
    let sandbox = Sandbox::new();
    let cases = [("exit 0", 0), ("exit 1", 1), ("exit 255", 255), ("kill -KILL $$", 137), ("kill -40 $$", 168)];
    for (script, code) in cases {
        let ran = wrap(&sandbox, &["sh", "-c", script]);
        assert_eq!((ran.code, &*ran.stdout, &*ran.stderr), (code, "", ""), "{script}");
    }
}

#[test]
fn a_command_that_cannot_start_gives_127_or_126_and_the_cause_once() {
    let sandbox = Sandbox::new();
    sandbox.write("plain", "#!/bin/sh\n");
    sandbox.executable("orphaned", "#!/no/such/shell\n");
    sandbox.executable("windows", "#!/bin/sh\r\n");
    let cases = [
        ("no-such-program", 127, "not found in PATH"),
        ("./missing", 127, "./missing: not found"),
        ("./orphaned", 127, "/no/such/shell"),
        ("./windows", 127, "CRLF"),
        ("./plain", 126, "chmod +x"),
        ("/", 126, "folder"),
    ];
    for (program, code, cause) in cases {
        let ran = wrap(&sandbox, &[program]).fails(code, &[cause]);
        assert_eq!((&*ran.stdout, ran.stderr.matches(cause).count()), ("", 1), "{ran:?}");
    }
}

#[test]
fn a_missing_or_empty_command_is_refused() {
    wrap(&Sandbox::new(), &[]).fails(1, &["nothing to run"]);
    wrap(&Sandbox::new(), &[""]).fails(2, &["empty"]);
}

#[test]
fn a_script_without_an_interpreter_line_runs_under_sh() {
    let sandbox = Sandbox::new();
    sandbox.executable("bare", "echo \"$1\"");
    assert_eq!(wrap(&sandbox, &["./bare", "a b"]).ok(), "a b\n");
}

#[test]
fn the_command_starts_with_no_signal_blocked_or_ignored() {
    let status = wrap(&Sandbox::new(), &["cat", "/proc/self/status"]).ok();
    assert!(status.contains("SigBlk:\t0000000000000000\nSigIgn:\t0000000000000000"), "{status}");
}

#[test]
fn signals_are_forwarded_and_mean_nothing_to_us() {
    use Signal::*;
    let signals = [SIGHUP, SIGINT, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2, SIGTERM, SIGWINCH, SIGALRM, SIGCONT, SIGTERM];
    let numbers = signals.map(|signal| (signal as i32).to_string());
    let traps = format!("for n in {}; do trap \"echo $n >>seen\" $n; done", numbers.join(" "));
    let script = format!("{traps}; trap 'exit 42' 40; touch up; {IDLE}");
    let mut supervisor = private::launch(&Sandbox::new(), &["--", "sh", "-c", &script]);
    supervisor.await_file("up");
    for (sent, signal) in signals.into_iter().enumerate() {
        supervisor.signal(signal);
        assert_eq!(supervisor.await_lines("seen", sent + 1), numbers[..=sent]);
    }
    Ran::of(supervisor.command("sh").args(["-c", &format!("kill -40 {}", supervisor.pid())])).ok();
    assert_eq!((supervisor.wait(), supervisor.log()), (42, String::new()));
}

#[test]
fn with_no_file_the_command_has_longer_than_the_default_stop_timeout() {
    let script = format!("trap 'sleep 6; exit 3' TERM; touch up; {IDLE}");
    let mut supervisor = private::launch(&Sandbox::new(), &["--", "sh", "-c", &script]);
    supervisor.await_file("up");
    let asked = Instant::now();
    assert_eq!(supervisor.stop(), 3);
    assert!(asked.elapsed() >= Duration::from_secs(6));
}

#[test]
fn what_the_command_leaves_behind_is_reaped_and_ended() {
    let script = "(sh -c 'echo $$ >orphan' &); sleep 600 & touch up; wait";
    let mut supervisor = private::launch(&Sandbox::new(), &["--", "sh", "-c", script]);
    supervisor.await_file("up");
    let orphan = format!("/proc/{}", supervisor.await_lines("orphan", 1)[0]);
    eventually("the orphan is reaped", || !std::fs::exists(&orphan).unwrap());
    assert_eq!((supervisor.stop(), supervisor.log()), (143, String::new()));
}

#[test]
fn the_command_is_the_job_app_and_can_ask_for_its_status() {
    let script = r#""$PILOTLIGHT" wait app started && exec "$PILOTLIGHT" status --json"#;
    let status = wrap(&Sandbox::new(), &["sh", "-c", script]).json();
    assert_eq!((&status["jobs"][0]["name"], &status["jobs"][0]["state"]), (&"app".into(), &"running".into()));
}

#[test]
fn with_a_file_the_command_runs_beside_its_jobs_and_ends_the_run() {
    let sandbox = Sandbox::new();
    sandbox.configure(
        "{stopTimeout: 600, jobs: [
            {name: 'side', shell: 'touch side; exec sleep 600'},
            {name: 'after', exec: 'touch after', when: {source: 'app', once: 'exitFailed'}}]}",
    );
    let script = "until [ -e side ]; do sleep 0.02; done; echo raw line; exit 10";
    let mut supervisor = private::launch(&sandbox, &["-config", "config.json5", "--", "sh", "-c", script]);
    assert_eq!(supervisor.wait(), 10);
    assert!(sandbox.lines("stdout").contains(&"raw line".to_owned()) && sandbox.exists("after"));
}

#[test]
fn a_job_named_app_with_no_exec_lends_the_command_its_settings() {
    let sandbox = Sandbox::new();
    sandbox.configure(
        "{jobs: [{name: 'setup', shell: 'sleep 0.2; echo made >made'},
                 {name: 'app', env: {WORD: 'lent'}, dependsOn: {setup: 'exitSuccess'}}]}",
    );
    sandbox.cli(&["-config", "config.json5", "--", "sh", "-c", "echo $WORD $(cat made) >out"]).ok();
    assert_eq!(sandbox.read("out"), "lent made\n");
}

#[test]
fn the_command_inherits_our_descriptors_and_sockets_and_other_jobs_do_not() {
    let sandbox = Sandbox::new();
    sandbox.write("three", "3\n");
    sandbox.write("nine", "9\n");
    sandbox.configure(
        "{jobs: [{name: 'side', shell: '[ ! -e /dev/fd/9 ] && [ -z $LISTEN_FDS ]'},
                 {name: 'app', dependsOn: {side: 'exitSuccess'}}]}",
    );
    let command = "cat <&3; cat <&9; [ $LISTEN_PID = $$ ] && echo $LISTEN_FDS; for n in $(seq 0 9); do [ ! -e /proc/$$/fd/$n ] || echo $n; done";
    let script = "LISTEN_FDS=1 LISTEN_PID=$$ exec \"$PILOTLIGHT\" -config config.json5 -- sh -c \"$0\" 3<three 9<nine";
    let printed = Ran::of(sandbox.command("sh").args(["-c", script, command])).ok();
    assert_eq!(printed.replace('\n', " "), "3 9 1 0 1 2 3 9 ");
}
