//! Runs the forms that cannot name a control socket or a state folder, and keeps their defaults in the sandbox.
#![allow(unsafe_code)]

use std::ffi::{CString, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::ptr::null;

use nix::errno::Errno;

use crate::support::{Ran, Sandbox, Supervisor, under_test};

/// Other users fall back to `TMPDIR`. Root could write to /var, so it gets folders of its own there.
pub fn command(sandbox: &Sandbox, program: impl AsRef<OsStr>) -> Command {
    let mut command = sandbox.command(program);
    command.env("TMPDIR", sandbox.root());
    if !nix::unistd::geteuid().is_root() {
        return command;
    }
    let mounts = [("var-run", c"/var/run"), ("var-lib", c"/var/lib")].map(|(name, target)| {
        std::fs::create_dir_all(sandbox.path(name)).unwrap();
        (CString::new(sandbox.path(name).as_os_str().as_bytes()).unwrap(), target)
    });
    // SAFETY: only system calls, on strings that were made before the fork.
    unsafe {
        command.pre_exec(move || {
            match Errno::result(libc::unshare(libc::CLONE_NEWNS)) {
                // Root without this right is in a container, whose /var is its own already.
                Err(Errno::EPERM) => return Ok(()),
                result => result?,
            };
            Errno::result(libc::mount(null(), c"/".as_ptr(), null(), libc::MS_REC | libc::MS_PRIVATE, null()))?;
            for (source, target) in &mounts {
                Errno::result(libc::mount(source.as_ptr(), target.as_ptr(), null(), libc::MS_BIND, null()))?;
            }
            Ok(())
        });
    }
    command
}

pub fn run(sandbox: &Sandbox, arguments: &[&str]) -> Ran {
    Ran::of(command(sandbox, under_test()).args(arguments))
}

pub fn launch(sandbox: &Sandbox, arguments: &[&str]) -> Supervisor {
    sandbox.launch(command(sandbox, under_test()).args(arguments), |_| {})
}
