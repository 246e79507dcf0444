//! Starting processes where the quick way is refused, as by old kernels, seccomp profiles and QEMU.

use nix::errno::Errno;

use crate::support::{Sandbox, Supervisor, seccomp, under_test};

#[test]
fn jobs_get_only_their_own_streams_whether_or_not_close_range_is_refused() {
    for refusal in [None, Some(Errno::ENOSYS), Some(Errno::EPERM)] {
        let sandbox = Sandbox::new();
        let jobs: String =
            (0..5).map(|n| format!("{{name: 'j{n}', shell: 'echo said-{n}; exec sleep 600'}},")).collect();
        sandbox.configure(&format!("{{jobs: [{jobs} {{name: 'absent', exec: './missing'}}]}}"));
        // Descriptor 7 is inherited without close-on-exec.
        let mut command = sandbox.command("sh");
        command.args(["-c", "exec \"$PILOTLIGHT\" -config config.json5 7<config.json5"]);
        let mut supervisor = sandbox.launch(&mut command, |command| {
            refusal.into_iter().for_each(|errno| seccomp::refuse(command, libc::SYS_close_range, errno));
        });
        for n in 0..5 {
            supervisor.await_log(&format!("said-{n}"));
            let folder = format!("/proc/{}/fd", supervisor.await_pid(&format!("j{n}")));
            crate::support::eventually("only the streams are open", || {
                std::fs::read_dir(&folder).unwrap().count() == 3
            });
        }
        supervisor.await_job("absent", "exitCode", 127);
        assert_eq!(supervisor.stop(), 0, "{refusal:?}");
    }
}

/// Docker runs the images of other architectures this way.
fn start_under_qemu(config: &str) -> Supervisor {
    let sandbox = Sandbox::new();
    sandbox.configure(config);
    let mut command = sandbox.command(format!("qemu-{}", std::env::consts::ARCH));
    sandbox.launch(command.args([under_test(), "-config", "config.json5"]), |_| {})
}

#[test]
#[ignore = "needs qemu-user"]
fn jobs_start_under_qemu_which_cannot_share_a_descriptor_table() {
    let mut supervisor = start_under_qemu("{jobs: [{name: 'a', shell: 'echo emulated; exit 3', essential: true}]}");
    assert_eq!(supervisor.wait(), 3);
    assert!(supervisor.log().contains(" emulated\n"));
}

#[test]
#[ignore = "needs qemu-user"]
fn a_start_that_fails_under_qemu_names_its_cause() {
    let mut supervisor = start_under_qemu("{jobs: [{name: 'a', exec: 'true', workdir: 'nowhere', essential: true}]}");
    assert_eq!(supervisor.wait(), 126);
    assert!(supervisor.log().contains("working folder nowhere"), "{}", supervisor.log());
}
