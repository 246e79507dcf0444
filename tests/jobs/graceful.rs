//! What a real program needs in order to stop without losing work.

use crate::support::{Sandbox, Signal, Supervisor, eventually, send};

/// `sh serve NAME` writes its signals to the file NAME. After TERM or QUIT it works on until `go` exists.
fn start(config: &str) -> Supervisor {
    let sandbox = Sandbox::new();
    sandbox.write(
        "serve",
        r#"ulimit -c 0; for s in HUP CONT; do trap "echo $s >>$1" $s; done
           for s in TERM QUIT; do trap "echo $s >>$1; asked=1" $s; done
           echo $$ >$1.pid; until [ "$asked" ] && [ -e go ]; do sleep 0.02 >/dev/null 2>&1; done; echo done >>$1"#,
    );
    sandbox.start(config)
}

fn pid_of(run: &Supervisor, name: &str) -> i32 {
    super::pid_in(run, &format!("{name}.pid"))
}

#[test]
fn the_program_of_a_simple_shell_line_is_the_main_process_and_gets_the_lines_variables() {
    let mut run = start("{jobs: [{name: 'a', shell: 'WORD=\"a b\" sh serve a 2>&1 # note', essential: true}]}");
    let pid = pid_of(&run, "a");
    assert_eq!(run.await_pid("a"), pid);
    assert!(std::fs::read_to_string(format!("/proc/{pid}/environ")).unwrap().contains("WORD=a b\0"));
    run.cli(&["signal", "a", "HUP"]).ok();
    run.await_lines("a", 1);
    run.write("go", "");
    assert_eq!((run.stop(), &*run.read("a")), (0, "HUP\nTERM\ndone\n"));
}

#[test]
fn a_group_gets_nothing_after_its_stop_signal_when_its_shell_dies_of_that() {
    let mut run =
        start("{jobs: [{name: 'a', shell: 'ulimit -c 0; sh serve a; :', stopSignal: 'QUIT', killTimeout: 600}]}");
    pid_of(&run, "a");
    run.signal(Signal::SIGTERM);
    run.await_job("a", "exitCode", 131);
    // Past the time at which suspended members are woken.
    std::thread::sleep(std::time::Duration::from_millis(800));
    run.write("go", "");
    assert_eq!((run.wait(), &*run.read("a")), (0, "QUIT\ndone\n"));
}

#[test]
fn without_stop_group_only_the_main_process_is_asked_and_all_are_killed() {
    let mut run =
        start("{jobs: [{name: 'a', shell: 'sh serve child & exec sh serve main', stopGroup: false, killTimeout: 2}]}");
    let _both_listen = (pid_of(&run, "main"), pid_of(&run, "child"));
    run.write("go", "");
    assert_eq!((run.stop(), &*run.read("main"), &*run.read("child")), (0, "TERM\ndone\n", ""));
    assert!(run.log().contains("`killTimeout`"));
}

#[test]
fn a_hook_that_outlasts_the_wait_runs_on_beside_a_stop_that_has_all_its_time() {
    let config = |version| {
        format!(
            "{{stopTimeout: '200ms', jobs: [{{name: 'a', exec: 'sh serve a', killTimeout: 600, env: {{V: {version}}}}},
               {{name: 'hook', shell: 'until [ -s a ]; do sleep 0.02; done; sleep 0.5; touch go',
                 when: {{source: 'a', once: 'stopping'}}}}]}}"
        )
    };
    for command in [None, Some("reload"), Some("-reload")] {
        let mut run = start(&config(1));
        pid_of(&run, "a");
        run.configure(&config(2));
        match command {
            Some(command) => _ = run.cli(&[command]).ok(),
            None => assert_eq!(run.stop(), 0),
        }
        assert_eq!(run.await_lines("a", 2), ["TERM", "done"], "{command:?}");
    }
}

#[test]
fn a_dependency_gets_its_stop_signal_after_a_job_that_had_to_be_killed() {
    let mut run = start(
        "{stopTimeout: 1, jobs: [{name: 'db', exec: 'sh serve db'},
                                 {name: 'app', exec: 'sh serve app', dependsOn: {db: 'started'}}]}",
    );
    let _both_listen = (pid_of(&run, "db"), pid_of(&run, "app"));
    run.signal(Signal::SIGTERM);
    assert_eq!((run.await_lines("db", 1), run.read("app")), (vec!["TERM".to_owned()], "TERM\n".to_owned()));
    assert_eq!(run.wait(), 0);
}

#[test]
fn a_suspended_job_shows_in_status_and_in_the_log_until_it_is_resumed() {
    let mut run = crate::support::start("{jobs: [{name: 'a', exec: 'sleep 600'}]}");
    let pid = run.await_pid("a");
    send(pid, Signal::SIGSTOP);
    assert_eq!(run.await_job("a", "reason", "suspended by SIGSTOP")["instances"][0]["suspended"], true);
    run.await_log("suspended by SIGSTOP");
    send(pid, Signal::SIGCONT);
    run.await_job("a", "reason", "");
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_program_that_detaches_is_backed_off_with_a_warning_and_a_quick_one_beside_it_is_not() {
    let mut run = crate::support::start(
        "{jobs: [{name: 'daemon', restarts: 'unlimited',
                  shell: 'setsid sh -c \"touch left-$$; exec sleep 600\" & until [ -e left-$$ ]; do :; done'},
                 {name: 'quick', shell: 'echo >>runs', restarts: 200}]}",
    );
    run.await_job("daemon", "state", "backoff");
    eventually("the quick job has had all its runs", || run.lines("runs").len() == 201);
    assert_eq!(run.stop(), 0);
    let log = run.log();
    let warnings: Vec<&str> = log.lines().filter(|line| line.contains("keep the program in the foreground")).collect();
    assert!(matches!(warnings[..], [warning] if warning.contains("daemon")), "{log}");
}

#[test]
fn validate_warns_of_a_stop_timeout_that_nothing_waits_for() {
    let validate = |rest| {
        let config = format!("{{jobs: [{{name: 'a', exec: 'a', stopTimeout: 30}}, {rest}]}}");
        Sandbox::new().cli(&["validate", &config]).stderr
    };
    assert!(validate("").contains("use `killTimeout`"));
    assert_eq!(validate("{name: 'b', exec: 'b', when: {source: 'a', once: 'stopping'}}"), "");
}

#[test]
fn a_line_whose_first_word_is_a_variable_gives_way_to_a_program_and_still_runs_a_builtin() {
    let mut run = start(
        "{jobs: [{name: 'a', shell: 'WORD=given $LINE a', env: {LINE: 'sh serve'}, essential: true},
                 {name: 'builtin', shell: '$LINE', env: {LINE: 'exit 3'}},
                 {name: 'leader', shell: 'setsid sh -c \"sleep 0.1; exit 4\"'}]}",
    );
    let pid = pid_of(&run, "a");
    assert_eq!(run.await_pid("a"), pid);
    assert!(std::fs::read_to_string(format!("/proc/{pid}/environ")).unwrap().contains("WORD=given\0"));
    run.await_job("builtin", "exitCode", 3);
    run.await_job("leader", "exitCode", 4);
    run.write("go", "");
    assert_eq!(run.stop(), 0);
}
