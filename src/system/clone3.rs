//! Lets threads be started where `clone3` is refused with EPERM, as by Docker before 20.10.10.
//!
//! glibc falls back to `clone` only when `clone3` gives ENOSYS.

use std::ffi::c_int;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
use nix::errno::Errno;

/// In a static binary this replaces glibc's own `clone3` wrapper, so that glibc always falls back to `clone`. A shared
/// glibc never calls it.
// SAFETY: in the C ABI the caller cleans up the arguments, and glibc expects this ENOSYS from old kernels.
#[cfg(target_env = "gnu")]
#[unsafe(no_mangle)]
extern "C" fn __clone3() -> c_int {
    Errno::ENOSYS.set();
    -1
}

/// For a binary with a shared glibc: if `clone3` gives EPERM, installs a seccomp filter that makes it give ENOSYS, for
/// this thread and all that it starts. Returns whether the filter was installed.
pub(crate) fn hide_if_refused() -> bool {
    // SAFETY: a size of zero is rejected before anything is read or made.
    let refusal = || Errno::result(unsafe { libc::syscall(libc::SYS_clone3, 0usize, 0usize) }).err();
    if refusal() != Some(Errno::EPERM) {
        return false;
    }
    let step = |code: u32, k: u32, skip_if_not: u8| libc::sock_filter { code: code as u16, jt: 0, jf: skip_if_not, k };
    let mut filter = [
        // The call's number is the first word of `seccomp_data`.
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, libc::SYS_clone3 as u32, 1),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32, 0),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    // SAFETY: the kernel copies the program, which outlives the call. If two filters give an error, the newer one wins.
    let install = || unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program) } == 0;
    // Without CAP_SYS_ADMIN a filter needs `no_new_privs`, under which set-user-id programs gain nothing.
    install() || (nix::sys::prctl::set_no_new_privs().is_ok() && install())
}
