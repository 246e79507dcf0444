//! A supervisor that is root lends that to no job, and one with fewer rights says what it was refused.

mod checks;
mod limited;
mod paths;
mod streams;
mod writers;

use std::os::unix::fs::{PermissionsExt, chown, lchown, symlink};

use crate::support::{Sandbox, Supervisor, under_test};

/// The uid of the jobs, which has no account.
const USER: u32 = 1234;
const SECRET: &str = "TOKEN=only-for-root\n";

/// A sandbox with the folder `app`, which is the user's, and the file `private/secret`, which only root can reach.
fn with_secret() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("private/secret", SECRET);
    set_mode(&sandbox, "private/secret", 0o600);
    set_mode(&sandbox, "private", 0o700);
    std::fs::create_dir(sandbox.path("app")).unwrap();
    chown(sandbox.path("app"), Some(USER), Some(USER)).unwrap();
    sandbox
}

fn set_mode(sandbox: &Sandbox, name: &str, mode: u32) {
    std::fs::set_permissions(sandbox.path(name), PermissionsExt::from_mode(mode)).unwrap();
}

/// Puts a link that belongs to `owner` at `name`. A relative target counts from the sandbox.
fn link(sandbox: &Sandbox, name: &str, target: &str, owner: u32) {
    let _ = std::fs::remove_file(sandbox.path(name));
    symlink(sandbox.path(target), sandbox.path(name)).unwrap();
    lchown(sandbox.path(name), Some(owner), None).unwrap();
}

/// Starts the supervisor through a program that changes its rights, such as `setpriv`.
fn start_through(sandbox: &Sandbox, prefix: &str, config: &str) -> Supervisor {
    sandbox.configure(config);
    // Where the build is, another user may not be able to reach it.
    sandbox.executable("pilotlight", std::fs::read(under_test()).unwrap());
    let script = format!("exec {prefix} ./pilotlight -config config.json5");
    sandbox.launch(sandbox.command("sh").args(["-c", &script]), |_| {})
}
