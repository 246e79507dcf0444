//! A wrapped command owns the terminal, and other jobs are untouched by it.

use super::{IDLE, private};
use crate::support::pty::Terminal;
use crate::support::{Sandbox, Supervisor, under_test};

fn on_terminal(sandbox: &Sandbox, program: &str, arguments: &[&str]) -> (Terminal, Supervisor) {
    let terminal = Terminal::new();
    let mut command = private::command(sandbox, program);
    let supervisor = sandbox.launch(command.args(arguments).env("PS1", "ready> "), |command| terminal.attach(command));
    (terminal, supervisor)
}

#[test]
fn a_wrapped_shell_has_job_control_ctrl_c_and_resizing() {
    let (mut terminal, mut supervisor) = on_terminal(&Sandbox::new(), under_test(), &["--", "sh", "-i"]);
    terminal.exercise_shell();
    terminal.press("exit 7\n");
    assert_eq!(supervisor.wait(), 7);
}

#[test]
fn keys_typed_at_a_wrapped_shell_do_not_reach_the_jobs_beside_it() {
    let sandbox = Sandbox::new();
    sandbox.configure("{logging: {level: 'ERROR'}, jobs: [{name: 'side', exec: 'sleep 600'}]}");
    let (mut terminal, mut supervisor) =
        on_terminal(&sandbox, under_test(), &["-config", "config.json5", "--", "sh", "-i"]);
    let side = supervisor.await_pid("side");
    terminal.exercise_shell();
    assert_eq!(supervisor.job("side")["pid"], side);
    terminal.press("\x04");
    assert_eq!(supervisor.wait(), 0);
}

#[test]
fn ctrl_c_ends_a_wrapped_command_with_130() {
    let (mut terminal, mut supervisor) =
        on_terminal(&Sandbox::new(), under_test(), &["--", "sh", "-c", "echo up; exec cat"]);
    terminal.expect("up");
    terminal.press("\x03");
    assert_eq!(supervisor.wait(), 130);
}

#[test]
fn ctrl_z_cannot_freeze_a_command_that_no_shell_could_resume() {
    let script = "echo up; read line; echo got-$line";
    let (mut terminal, mut supervisor) = on_terminal(&Sandbox::new(), under_test(), &["--", "sh", "-c", script]);
    terminal.expect("up");
    terminal.press("\x1aword\n");
    terminal.expect("got-word");
    assert_eq!(supervisor.wait(), 0);
}

#[test]
fn under_a_shell_ctrl_z_and_fg_suspend_and_resume_the_wrapped_command() {
    let (mut terminal, mut shell) = on_terminal(&Sandbox::new(), "sh", &["-i"]);
    terminal.expect("ready> ");
    terminal.press("\"$PILOTLIGHT\" -- sh -c 'echo up-$((1+1)); read line; echo got-$line; exit 9'\n");
    terminal.expect("up-2");
    terminal.press("\x1a");
    terminal.expect("ready> ");
    terminal.press("fg\nword\n");
    terminal.expect("got-word");
    terminal.expect("ready> ");
    terminal.press("exit $?\n");
    assert_eq!(shell.wait(), 9);
}

#[test]
fn a_wrapped_command_begun_in_the_background_gets_the_terminal_at_fg() {
    let (mut terminal, mut shell) = on_terminal(&Sandbox::new(), "sh", &["-i"]);
    terminal.expect("ready> ");
    terminal.press("\"$PILOTLIGHT\" -- sh -c 'echo up-$((1+1)); read line; echo got-$line; exit 9' &\n");
    terminal.expect("up-2");
    terminal.press("until grep -q ') T' /proc/$!/stat; do sleep 0.02; done; jobs; fg; exit $?\nword\n");
    terminal.expect("got-word");
    assert_eq!(shell.wait(), 9);
}

#[test]
fn a_script_has_the_terminal_back_after_a_wrapped_command() {
    let script = "\"$PILOTLIGHT\" -- true; \"$PILOTLIGHT\" -- ./missing; echo asking; read line; echo got-$line";
    let (mut terminal, mut shell) = on_terminal(&Sandbox::new(), "sh", &["-c", script]);
    terminal.expect("asking");
    terminal.press("word\n");
    terminal.expect("got-word");
    assert_eq!(shell.wait(), 0);
}

#[test]
fn closing_the_terminal_hangs_up_a_wrapped_command() {
    let script = "echo up; exec sleep 600";
    let (mut terminal, mut supervisor) = on_terminal(&Sandbox::new(), under_test(), &["--", "sh", "-c", script]);
    terminal.expect("up");
    drop(terminal);
    assert_eq!(supervisor.wait(), 129);
}

#[test]
fn a_session_leader_sends_no_stray_signal_and_ctrl_c_is_one_orderly_shutdown() {
    let sandbox = Sandbox::new();
    let traps = "for s in HUP CONT INT; do trap \"echo $s >>seen\" $s; done; trap 'echo TERM >>seen; exit' TERM";
    sandbox.write("job.sh", format!("{traps}; echo armed; {IDLE}"));
    sandbox.configure("{jobs: [{name: 'job', exec: 'sh job.sh'}]}");
    for _ in 0..200 {
        sandbox.write("seen", "");
        let (mut terminal, mut supervisor) = on_terminal(&sandbox, under_test(), &["-config", "config.json5"]);
        terminal.expect("armed");
        terminal.press("\x03");
        assert_eq!(supervisor.wait(), 0);
        assert_eq!(sandbox.lines("seen"), ["TERM"]);
    }
}

#[test]
fn a_job_that_touches_the_terminal_finds_none_and_goes_on() {
    let sandbox = Sandbox::new();
    sandbox.configure("{jobs: [{name: 'a', shell: 'stty sane </dev/tty; echo carried-on'}]}");
    let (mut terminal, mut supervisor) = on_terminal(&sandbox, under_test(), &["-config", "config.json5"]);
    terminal.expect("carried-on");
    assert_eq!(supervisor.wait(), 0);
}

#[test]
fn a_job_finds_no_terminal_either_where_none_of_our_streams_is_one() {
    let sandbox = Sandbox::new();
    sandbox.configure("{jobs: [{name: 'a', shell: 'stty sane </dev/tty || touch refused'}]}");
    let script = "exec $PILOTLIGHT -config config.json5 </dev/null >log 2>&1";
    let (_terminal, mut supervisor) = on_terminal(&sandbox, "sh", &["-c", script]);
    assert_eq!((supervisor.wait(), sandbox.exists("refused")), (0, true));
}
