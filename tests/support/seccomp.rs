//! Makes the kernel refuse one system call to a command, as a container's seccomp profile does.
#![allow(unsafe_code)]

use std::os::unix::process::CommandExt;
use std::process::Command;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
use nix::errno::Errno;

/// The command fails to start unless the filter works, which is tried with arguments that no call accepts.
pub fn refuse(command: &mut Command, call: libc::c_long, errno: Errno) {
    let step = |code: u32, k: u32, skip_if_not: u8| libc::sock_filter { code: code as u16, jt: 0, jf: skip_if_not, k };
    let mut filter = [
        // The call's number is the first word of `seccomp_data`.
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, call as u32, 1),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    // SAFETY: only system calls, on a filter that outlives them.
    unsafe {
        command.pre_exec(move || {
            let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
            let install =
                || Errno::result(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program));
            install().or_else(|_| nix::sys::prctl::set_no_new_privs().and_then(|()| install()))?;
            let refused = Errno::result(libc::syscall(call, u32::MAX, u32::MAX, 0)) == Err(errno);
            if refused { Ok(()) } else { Err(Errno::EINVAL.into()) }
        });
    }
}
