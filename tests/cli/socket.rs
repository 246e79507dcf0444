//! How a command finds the control socket.

use crate::support::*;

#[test]
fn the_flag_comes_before_the_variable_and_that_before_the_file() {
    let mut supervisors = [(); 3].map(|()| start("{jobs: [{name: 'web', exec: 'sleep 600'}]}"));
    supervisors.iter().for_each(Supervisor::await_ready);
    let [flag, variable, file] = &supervisors;
    let mut command = file.command(under_test());
    let answering = |command: &mut std::process::Command| Ran::of(command).json()["pid"].take();

    assert_eq!(answering(command.args(["status", "--json"]).env("CONTAINERPILOT", "config.json5")), file.pid());
    assert_eq!(answering(command.env("PILOTLIGHT_SOCKET", "")), file.pid());
    assert_eq!(answering(command.env("CONTAINERPILOT", "missing").args(["--config", "config.json5"])), file.pid());
    assert_eq!(answering(command.env("PILOTLIGHT_SOCKET", variable.path("control.sock"))), variable.pid());
    assert_eq!(answering(command.arg("--socket").arg(flag.path("control.sock"))), flag.pid());
    supervisors.iter_mut().for_each(|supervisor| assert_eq!(supervisor.stop(), 0));
}

#[test]
fn a_file_with_a_mistake_elsewhere_still_names_the_socket() {
    let mut supervisor = start("{jobs: [{name: 'web', exec: 'sleep 600'}]}");
    supervisor.await_ready();
    supervisor.configure("{jobs: [{nmae: 'web'}]}");
    let status = Ran::of(supervisor.command(under_test()).args(["-config", "config.json5", "status", "--json"])).json();
    assert_eq!(status["pid"], supervisor.pid());
    supervisor.stop();
}

#[test]
fn a_job_needs_no_arguments_wherever_it_runs() {
    let mut supervisor =
        start("{jobs: [{name: 'curious', workdir: '/', shell: '$PILOTLIGHT status --json >$SANDBOX/status'}]}");
    assert_eq!(supervisor.wait(), 0);
    assert!(supervisor.read("status").contains("curious"));
}

#[test]
fn a_socket_that_nobody_serves_is_named_with_the_way_out() {
    let sandbox = Sandbox::new();
    sandbox.cli(&["status"]).fails(1, &["no supervisor answers at", "control.sock", "--socket"]);
}

/// Runs a supervisor as PID 1 with a /run of its own. Its job asks as `docker exec` would, with no variables.
fn status_in_a_container(control: &str) -> String {
    let sandbox = Sandbox::new();
    sandbox.configure(&format!(
        "{{control: {control}, jobs: [{{name: 'curious', shell: 'env -i TMPDIR=$SANDBOX $PILOTLIGHT status >status'}}]}}"
    ));
    let script = "mount -t tmpfs none /var/run && TMPDIR=$SANDBOX exec $PILOTLIGHT -config config.json5";
    Ran::of(sandbox.command("unshare").args(["--mount", "--pid", "--fork", "--mount-proc", "sh", "-c", script])).ok();
    sandbox.read("status")
}

#[test]
#[ignore = "needs root"]
fn inside_a_container_the_default_socket_is_found() {
    assert!(status_in_a_container("{}").contains("curious"));
}

#[test]
#[ignore = "needs root"]
fn inside_a_container_the_socket_of_pid_1_is_found_wherever_it_is() {
    assert!(status_in_a_container("{socket: '/var/run/elsewhere.sock'}").contains("curious"));
}
