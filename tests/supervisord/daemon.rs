//! The supervisor's own process and socket, and listeners that misbehave.

use std::os::unix::process::CommandExt;

use super::{await_state, ctl, launch, prepare};
use crate::support::{Ran, eventually, is_alive, under_test};

#[test]
fn by_default_it_detaches_and_our_own_commands_reach_it() {
    let sandbox =
        prepare(false, "directory=bin\n[program:a]\ncommand=sh -c 'pwd > ../where; exec sleep 600'\nstartsecs=0\n");
    let mut starter = launch(&sandbox, &[]);
    assert!(starter.child.wait().unwrap().success());
    let pid = sandbox.read("supervisord.pid");
    assert_eq!(ctl(&sandbox, "pid").ok(), pid);
    assert!(sandbox.await_lines("where", 1)[0].ends_with("/bin"));
    assert!(sandbox.cli(&["status"]).ok().contains("running"));
    assert_eq!(ctl(&sandbox, "shutdown").ok(), "Shut down\n");
    eventually("it has ended", || !is_alive(pid.trim().parse().unwrap()));
    assert!(!sandbox.exists("supervisord.pid") && sandbox.read("supervisord.log").contains("a entered RUNNING state"));
}

#[test]
fn a_bad_file_or_flag_exits_with_2() {
    let sandbox = prepare(false, "[program:a]\n");
    for (flags, complaint) in
        [("-n", "needs a `command`"), ("-x", "no flag -x"), ("-ncabsent", "cannot read"), ("--logl=loud", "`loud`")]
    {
        Ran::of(sandbox.command(sandbox.path("bin/supervisord")).arg(flags)).fails(2, &[complaint]);
    }
}

#[test]
fn listeners_that_never_answer_or_babble_stall_nothing() {
    let sandbox = prepare(
        false,
        "[eventlistener:deaf]\ncommand=sh -c 'echo READY; exec sleep 600'\nevents=EVENT\nbuffer_size=1\nstartsecs=0\n\
         [eventlistener:babble]\ncommand=sh -c 'seq 99999; exec sleep 600'\nevents=EVENT\n[program:a]\ncommand=cat\nstartsecs=0\n",
    );
    let mut supervisor = launch(&sandbox, &["-n"]);
    supervisor.await_log("babble: it gets no more events");
    assert_eq!(ctl(&sandbox, "restart a").ok(), "a: stopped\na: started\n");
    supervisor.await_log("oldest events are dropped");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn supervisor_stdout_is_not_needed_for_output_to_reach_stdout() {
    let sandbox = prepare(
        false,
        "[eventlistener:out]\ncommand=supervisor_stdout\nevents=PROCESS_LOG\nresult_handler=supervisor_stdout:event_handler\n\
         [program:a]\ncommand=echo hello\nstartsecs=0\nstdout_events_enabled=true\n",
    );
    let mut supervisor = launch(&sandbox, &["-n"]);
    supervisor.await_log(" hello\n");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn the_migrated_file_behaves_the_same() {
    let sandbox = prepare(
        false,
        "[program:a]\ncommand=sh -c 'echo $SUPERVISOR_PROCESS_NAME {{x}} >> runs'\nstartsecs=30\nstartretries=1\n",
    );
    sandbox.write("migrated", sandbox.cli(&["migrate", "supervisord.conf"]).ok());
    let mut supervisor = sandbox.launch(sandbox.command(under_test()).args(["-config", "migrated"]), |_| {});
    await_state(&sandbox, "a", "FATAL");
    assert_eq!((sandbox.lines("runs"), supervisor.stop()), (vec!["a {{x}}".to_owned(); 2], 0));
}

#[test]
#[ignore = "needs root"]
fn the_sockets_mode_and_owner_say_who_may_steer_and_a_password_opens_nothing() {
    for (keys, may_steer) in
        [("", false), ("chmod=0777", true), ("chown=4321", true), ("chmod=0777\nusername=u\npassword=p", false)]
    {
        let sandbox = prepare(false, &format!("[program:a]\ncommand=cat\nuser=4321\n[unix_http_server]\n{keys}\n"));
        let mut supervisor = launch(&sandbox, &["-n"]);
        Ran::of(sandbox.command("cp").args([under_test(), "copy"])).ok();
        let ran =
            Ran::of(sandbox.command(sandbox.path("copy")).uid(4321).args(["--socket", "control.sock", "stop", "a"]));
        assert_eq!(ran.code == 0, may_steer, "{keys}: {ran:?}");
        supervisor.stop();
    }
}
