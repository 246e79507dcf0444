//! System calls for a child that runs in the supervisor's memory.
//!
//! Such a child shares `errno` with the thread that made it, so it must not go through libc while that thread runs.

use std::ffi::{CStr, c_int, c_long};

use nix::errno::Errno;

/// Whether `call` leaves `errno` alone. Where it does not, a child's parent must be suspended until the exec.
pub(super) const SPARES_ERRNO: bool = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));

/// Makes a system call. Arguments beyond those given are zero.
///
/// # Safety
///
/// The arguments must be valid for the call.
pub(super) unsafe fn call(number: c_long, arguments: &[usize]) -> Result<usize, Errno> {
    let [a, b, c, d, e] = std::array::from_fn(|index| arguments.get(index).copied().unwrap_or(0));
    // SAFETY: the caller vouches for the arguments.
    unsafe {
        cfg_select! {
            any(target_arch = "x86_64", target_arch = "aarch64") => {
                let result = syscalls::raw::syscall5(number as usize, a, b, c, d, e);
                syscalls::Errno::from_ret(result).map_err(|errno| Errno::from_raw(errno.into_raw()))
            }
            _ => {
                Errno::result(libc::syscall(number, a, b, c, d, e)).map(|result| result as usize)
            }
        }
    }
}

/// A pointer as an argument of `call`.
pub(super) fn address<T: ?Sized>(pointer: *const T) -> usize {
    pointer.expose_provenance()
}

/// Opens a file until the exec, and returns its descriptor.
pub(super) fn open(path: &CStr, flags: c_int) -> Result<usize, Errno> {
    // SAFETY: the path ends in a NUL.
    unsafe { call(libc::SYS_openat, &[libc::AT_FDCWD as usize, address(path), (flags | libc::O_CLOEXEC) as usize]) }
}
