//! Lines as collectors expect them: unchanged, merged, in files of their own, and without delay.

use serde_json::{Value, json};

use super::{logged, numbers, said};
use crate::support::{Ran, Sandbox, Signal, eventually, start};

#[test]
fn plain_keeps_each_stream_and_each_byte_and_our_lines_go_to_stderr() {
    let supervisor = logged("format: 'plain'", r"printf 'a\tb\377\r\n'; echo bad >&2");
    assert_eq!(std::fs::read(supervisor.path("stdout")).unwrap(), b"a\tb\xff\r\n");
    let stderr = supervisor.lines("stderr");
    assert!(stderr[0] == "bad" && stderr[1].contains("shutting down: no job is running"), "{stderr:?}");
}

#[test]
fn plain_lines_of_several_jobs_never_mix_and_are_kept() {
    let job = |name: &str| {
        format!(
            "{{name: '{name}', shell: 'for n in $(seq 40); do head -c 100000 /dev/zero | tr -c x {name}; echo; done; echo end'}}"
        )
    };
    let mut supervisor =
        start(&format!("{{logging: {{format: 'plain'}}, jobs: [{}, {}, {{name: 'stay'}}]}}", job("a"), job("b")));
    eventually("both have ended", || supervisor.read("stdout").matches("end\n").count() == 2);
    for line in supervisor.lines("stdout").iter().filter(|line| *line != "end") {
        assert!(line.bytes().all(|byte| byte == line.as_bytes()[0]), "a line is mixed");
    }
    assert!(supervisor.cli(&["logs", "-n1", "a"]).ok().ends_with(" end\n"));
    supervisor.stop();
}

#[test]
fn an_object_is_merged_and_cannot_pass_for_another_job() {
    let script = r#"echo '{"level":"warn","msg":"slow","job":"x","pid":1,"stream":"x","id":123456789012345678901234}' >&2; echo '{oops'"#;
    let log = logged("format: 'json', mergeJson: true", script).read("stdout");
    assert!(log.contains(r#""id":123456789012345678901234"#), "{log}");
    let records: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let with = |message: &str| records.iter().find(|record| record["msg"] == message).unwrap();
    assert_eq!(json!(["level", "job", "stream"].map(|key| &with("slow")[key])), json!(["warn", "web", "stderr"]));
    assert_eq!((&with("slow")["pid"], &with("{oops")["stream"]), (&with("{oops")["pid"], &json!("stdout")));
}

#[test]
fn a_job_has_its_own_files_and_they_rotate_without_loss() {
    let mut supervisor = start(
        "{jobs: [{name: 'a', shell: 'seq 2000; echo bad >&2', logging: {output: 'a.log', errorOutput: 'stderr', maxSize: '4KB', maxFiles: 5}},
                 {name: 'b', shell: 'echo 1; echo 2 >&2; printf 3', logging: {output: 'b/log', maxSize: 99}, dirs: 'b'},
                 {name: 'c', shell: 'echo secret', logging: {output: 'none'}}]}",
    );
    assert_eq!(supervisor.wait(), 0);
    assert_eq!(["a.log.2", "a.log.1", "a.log"].map(|name| supervisor.lines(name)).concat(), numbers(2000));
    assert_eq!((supervisor.lines("b/log"), supervisor.read("stderr")), (numbers(3), "bad\n".to_owned()));
    assert!(!supervisor.log().contains("secret"));
}

#[test]
fn a_file_that_hangs_holds_up_only_its_job_and_loses_nothing() {
    let sandbox = Sandbox::new();
    Ran::of(sandbox.command("mkfifo").arg("stuck")).ok();
    let mut supervisor = sandbox.start(
        "{jobs: [{name: 'loud', shell: 'echo > began; seq 900000; echo > done', logging: {output: 'stuck'}},
                 {name: 'other', shell: 'echo tick', when: {interval: '20ms'}, timeout: 60}]}",
    );
    sandbox.await_file("began");
    eventually("the other job is logged", || said("other", &supervisor.log()).len() > 20);
    assert!(!sandbox.exists("done"));
    let read = Ran::of(sandbox.command("head").args(["-n", "900000", "stuck"])).ok();
    assert!(read.lines().eq(numbers(900_000)));
    supervisor.stop();
}

#[test]
fn sigusr1_reopens_a_jobs_file() {
    let mut supervisor =
        start("{jobs: [{name: 'a', shell: 'while :; do echo x; sleep 0.02; done', logging: {output: 'a.log'}}]}");
    supervisor.await_lines("a.log", 1);
    std::fs::rename(supervisor.path("a.log"), supervisor.path("old")).unwrap();
    supervisor.signal(Signal::SIGUSR1);
    supervisor.await_lines("a.log", 1);
    supervisor.stop();
}

#[test]
fn a_terminal_keeps_a_program_from_buffering() {
    let mut supervisor =
        start(r"{jobs: [{name: 'a', tty: true, shell: '(echo one; exec sleep 600) | sed s/one/two/'}]}");
    eventually("sed has written", || said("a", &supervisor.log()) == ["two"]);
    supervisor.stop();
}

#[test]
fn progress_and_unfinished_lines_are_shown_while_the_job_runs() {
    let mut supervisor = start(
        r#"{jobs: [{name: 'a', shell: "printf '1%%\\r2%%\\rwait'; until [ -e go ]; do sleep 0.02; done; echo; echo next"}]}"#,
    );
    eventually("all is shown", || said("a", &supervisor.log()) == ["1%", "2%", "wait"]);
    supervisor.write("go", "");
    supervisor.wait();
    assert_eq!(said("a", &supervisor.log()), ["1%", "2%", "wait", "next"]);
}

#[test]
fn a_quiet_check_is_logged_only_when_it_fails() {
    let mut supervisor = start(
        "{jobs: [{name: 'a', health: {shell: 'echo >> runs; if [ -e sick ]; then echo ouch; exit 1; fi; echo fine',
                                     interval: '20ms', timeout: 60, logging: {quiet: true}}}]}",
    );
    supervisor.await_lines("runs", 3);
    supervisor.write("sick", "");
    supervisor.await_log(" ouch");
    assert!(!supervisor.log().contains("fine"));
    supervisor.stop();
}

#[test]
fn nothing_happens_in_silence() {
    let mut supervisor = start(
        "{jobs: [{name: 'raw', logging: {raw: true}}, {name: 'server', exec: 'sleep 1.1'}, {name: 'litter', shell: 'sleep 600 & sleep 0'},
                 {name: 'main', shell: 'until [ -e go ]; do sleep 0.02; done; exit 4', essential: true}]}",
    );
    supervisor.await_log("server: exited: exit code 0");
    supervisor.await_log("litter: it has ended and left processes behind");
    assert!(supervisor.cli(&["logs", "raw"]).stderr.contains("nothing is kept"));
    supervisor.write("go", "");
    assert_eq!(supervisor.wait(), 4);
    assert!(supervisor.log().contains("shutting down: the essential job `main` has ended with code 4"));
}

#[test]
fn the_wrapped_command_can_be_logged() {
    let sandbox = Sandbox::new();
    let mut supervisor = sandbox
        .start_with("{jobs: [{name: 'app', logging: {raw: false}}]}", |command| _ = command.args(["--", "echo", "hi"]));
    assert_eq!(supervisor.wait(), 0);
    assert_eq!(said("app", &supervisor.log()), ["hi"]);
}
