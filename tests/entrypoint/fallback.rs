//! Starting processes where the quick way is refused, as by old kernels, seccomp profiles and QEMU.
#![allow(unsafe_code)]

use std::os::unix::process::CommandExt;
use std::process::Command;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
use nix::errno::Errno;

use crate::support::{Sandbox, Supervisor, under_test};

fn refuse_close_range(command: &mut Command, errno: Errno) {
    let step = |code: u32, k: u32, skip_if_not: u8| libc::sock_filter { code: code as u16, jt: 0, jf: skip_if_not, k };
    let mut filter = [
        // The call's number is the first word of `seccomp_data`.
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, libc::SYS_close_range as u32, 1),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    // SAFETY: only system calls, on a filter that outlives them.
    unsafe {
        command.pre_exec(move || {
            let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
            nix::sys::prctl::set_no_new_privs()?;
            Errno::result(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program))?;
            let refused = Errno::result(libc::syscall(libc::SYS_close_range, u32::MAX, u32::MAX, 0)) == Err(errno);
            if refused { Ok(()) } else { Err(Errno::EINVAL.into()) }
        });
    }
}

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
            refusal.into_iter().for_each(|errno| refuse_close_range(command, errno));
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
