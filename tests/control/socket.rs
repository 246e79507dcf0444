//! The socket's file: where it goes, and when it is taken over.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::IDLE;
use crate::support::{Ran, Sandbox, Supervisor, start, under_test};

fn run(sandbox: &Sandbox, config: &str) -> Ran {
    Ran::of(sandbox.command(under_test()).args(["-config", config]))
}

#[test]
fn children_are_told_where_the_socket_is_and_it_is_gone_at_exit() {
    let mut supervisor = start("{jobs: [{name: 'ask', workdir: '/', shell: '$PILOTLIGHT -ping > $SANDBOX/answer'}]}");
    assert_eq!(supervisor.wait(), 0);
    assert_eq!(supervisor.read("answer"), "ok\n");
    assert!(!supervisor.exists("control.sock"));
}

#[test]
fn a_dead_socket_is_reclaimed_and_a_live_one_never() {
    let config = format!("{{jobs: [{IDLE}]}}");
    let mut killed = start(&config);
    killed.await_ready();
    killed.kill();
    assert!(killed.exists("control.sock"));

    let mut supervisor = killed.sandbox.start(&config);
    let pid = supervisor.await_pid("idle");
    run(&supervisor, "config.json5").fails(1, &["control.socket", "another process is listening"]);
    assert_eq!(supervisor.await_pid("idle"), pid);
    supervisor.stop();
}

#[test]
fn a_path_that_cannot_be_bound_is_an_error_that_names_it() {
    let sandbox = Sandbox::new();
    sandbox.write("precious", "data");
    for path in ["missing/control.sock", "precious", &"long".repeat(30)] {
        sandbox.configure(&format!("{{control: {{socket: '{path}'}}, jobs: [{{name: 'job', exec: 'touch ran'}}]}}"));
        run(&sandbox, "config.json5").fails(1, &["control.socket", path]);
    }
    assert!(sandbox.read("precious") == "data" && !sandbox.exists("ran"));
}

/// Runs with no `control.socket`, in a mount namespace whose /var/run is a tmpfs with these options.
fn start_without_a_path(sandbox: &Sandbox, options: &str, temporary: &str) -> Supervisor {
    sandbox.write(
        "config.json5",
        "{stateDir: 'state', jobs: [{name: 'ask', shell: \
            'env -u PILOTLIGHT_SOCKET $PILOTLIGHT -ping > found; echo ${PILOTLIGHT_SOCKET-none} > socket; sleep 600'}]}",
    );
    let mounts = format!("mount -t tmpfs -o {options} tmpfs /var/run && mount -t tmpfs -o {options} tmpfs /dev/shm");
    let script = format!("{mounts} && exec $PILOTLIGHT -config config.json5");
    let adjust = |command: &mut Command| _ = command.env("TMPDIR", sandbox.path(temporary));
    sandbox.launch(sandbox.command("unshare").args(["--mount", "sh", "-c", &script]), adjust)
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn the_default_is_containerpilots() {
    let mut supervisor = start_without_a_path(&Sandbox::new(), "rw", "");
    assert_eq!(supervisor.await_lines("socket", 1), ["/var/run/containerpilot.socket"]);
    assert_eq!(supervisor.read("found"), "ok\n");
    supervisor.stop();
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn where_the_default_cannot_be_bound_a_private_folder_serves() {
    let mut supervisor = start_without_a_path(&Sandbox::new(), "ro", "");
    let folder = supervisor.path("pilotlight-0");
    assert_eq!(supervisor.await_lines("socket", 1), [folder.join("control.socket").to_str().unwrap()]);
    assert_eq!(supervisor.read("found"), "ok\n");
    assert_eq!(folder.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    supervisor.stop();
    assert!(!folder.exists());
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn a_folder_that_others_can_write_is_passed_over() {
    let sandbox = Sandbox::new();
    Ran::of(sandbox.command("mkdir").args(["-m777", "pilotlight-0"])).ok();
    let mut supervisor = start_without_a_path(&sandbox, "ro", "");
    let socket = supervisor.await_lines("socket", 1).remove(0);
    assert!(!socket.contains("/pilotlight-0/"), "{socket}");
    assert_eq!(supervisor.cli(&["--socket", &socket, "-ping"]).ok(), "ok\n");
    supervisor.stop();
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn with_nowhere_to_bind_jobs_run_after_a_warning() {
    let mut supervisor = start_without_a_path(&Sandbox::new(), "ro", "missing");
    assert_eq!(supervisor.await_lines("socket", 1), ["none"]);
    supervisor.await_log("running without a control socket");
    assert_eq!(supervisor.stop(), 0);
}
