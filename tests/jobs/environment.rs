//! What a job's process begins with: arguments, variables, signals and descriptors.

use super::finish;
use crate::support::{Sandbox, start, under_test};

fn own_variables(sandbox: &Sandbox, name: &str, suffix: &str) -> Vec<String> {
    let names = sandbox.lines(name).into_iter().filter_map(|line| Some(line.split_once('=')?.0.to_owned()));
    let mut names: Vec<_> = names.filter(|name| name.starts_with("CONTAINERPILOT") && name.ends_with(suffix)).collect();
    names.sort();
    names
}

#[test]
fn an_exec_string_is_trimmed_and_split_at_every_space() {
    let run = finish(r#"{jobs: [{name: 'app', exec: '  printf [%s] a  "b c" $HOME\t* ', logging: {raw: true}}]}"#);
    assert!(run.log().contains("[a][][\"b][c\"][$HOME\t*]"));
    assert!(run.log().contains("looks like shell syntax"));
}

#[test]
fn an_exec_list_is_passed_as_it_is() {
    let run = finish("{jobs: [{name: 'app', exec: ['printf', '[%s]', 'a b', '', 3, true], logging: {raw: true}}]}");
    assert_eq!(run.read("stdout"), "[a b][][3][true]");
}

#[test]
fn a_job_knows_the_pids_of_the_supervisor_and_of_running_jobs() {
    let mut run = start(
        "{jobs: [
            {name: 'my-web..2', exec: 'sleep 600'},
            {name: 'gone', exec: 'true', when: {source: 'my-web..2', once: 'started'}},
            {name: 'show', shell: 'env > draft; echo $$ > own; mv draft env', when: {source: 'gone', once: 'exitSuccess'}},
        ]}",
    );
    run.await_file("env");
    let variables = run.lines("env");
    assert!(variables.contains(&format!("CONTAINERPILOT_PID={}", run.pid())), "{variables:?}");
    assert!(
        variables.contains(&format!("CONTAINERPILOT_MY_WEB_2_PID={}", run.await_pid("my-web..2"))),
        "{variables:?}"
    );
    assert!(!run.read("env").contains("CONTAINERPILOT_GONE_PID"));
    assert_eq!(run.stop(), 0);
}

#[test]
fn above_a_hundred_jobs_only_the_pids_of_named_jobs_are_passed() {
    for (idle, bystander_shows) in [(97, true), (98, false)] {
        let idle: String = (0..idle).map(|n| format!("{{name: 'idle{n}', when: {{source: 'SIGHUP'}}}},")).collect();
        let mut run = start(&format!(
            "{{jobs: [{idle}
                {{name: 'bystander', exec: 'sleep 600'}},
                {{name: 'named', exec: 'sleep 600', when: {{source: 'bystander', once: 'started'}}}},
                {{name: 'show', shell: 'env > draft; mv draft env', when: {{source: 'named', once: 'started'}}}},
            ]}}"
        ));
        run.await_file("env");
        let names = own_variables(&run, "env", "_PID");
        assert!(names.iter().any(|name| name == "CONTAINERPILOT_NAMED_PID"), "{names:?}");
        assert_eq!(names.iter().any(|name| name == "CONTAINERPILOT_BYSTANDER_PID"), bystander_shows, "{names:?}");
        assert_eq!(run.stop(), 0);
    }
}

#[test]
fn a_check_knows_the_pid_of_its_job() {
    let mut run = start(
        "{jobs: [{
            name: 'app', exec: 'sleep 600',
            health: {shell: 'echo $CONTAINERPILOT_APP_PID >> seen', interval: 600, ttl: 900},
        }]}",
    );
    assert_eq!(crate::jobs::pid_in(&run, "seen"), run.await_pid("app"));
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_job_inherits_our_variables_and_its_own_keep_their_spelling() {
    let config = "{jobs: [{name: 'app', shell: 'echo $OURS $my_Key $MYKEY $PILOTLIGHT_EVENT. > seen', env: {my_Key: 1, MYKEY: true}}]}";
    let mut run = Sandbox::new().start_with(config, |command| _ = command.env("OURS", "a=b"));
    assert_eq!(run.wait(), 0);
    assert_eq!(run.read("seen"), "a=b 1 true .\n");
}

#[test]
fn a_job_begins_with_default_signals_three_descriptors_and_the_original_limit() {
    let sandbox = Sandbox::new();
    sandbox.configure(
        "{jobs: [
            {name: 'status', exec: 'cat /proc/self/status'},
            {name: 'limit', shell: 'ulimit -n > limit'},
            {name: 'app', shell: 'echo $$ > pid; exec sleep 600'},
        ]}",
    );
    let script = r#"ulimit -Sn 200; exec 7</dev/null; exec env --ignore-signal=HUP,INT,PIPE --block-signal=USR1,TERM "$0" -config config.json5"#;
    let mut run = sandbox.launch(sandbox.command("sh").args(["-c", script, under_test()]), |_| {});
    run.await_log("SigIgn:\t0000000000000000");
    run.await_log("SigBlk:\t0000000000000000");
    assert_eq!(run.await_lines("limit", 1), ["200"]);
    let descriptors = format!("/proc/{}/fd", crate::jobs::pid_in(&run, "pid"));
    // The loader has files open for a moment.
    crate::support::eventually("three descriptors are open", || std::fs::read_dir(&descriptors).unwrap().count() == 3);
    assert_eq!(run.stop(), 0);
}
