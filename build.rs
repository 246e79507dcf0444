//! Records the commit that `-version` prints.

use std::process::Command;

fn git(arguments: &[&str]) -> Option<String> {
    let output = Command::new("git").args(arguments).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// `cargo package` leaves the commit in a file, since a package has no repository.
fn packaged() -> Option<String> {
    let info = std::fs::read_to_string(".cargo_vcs_info.json").ok()?;
    Some(info.split_once("\"sha1\"")?.1.split('"').nth(1)?.get(..7)?.to_owned())
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let checkout = || {
        std::path::Path::new(".git").exists().then_some(())?;
        // A development build is not redone for each commit.
        if std::env::var("PROFILE").is_ok_and(|profile| profile == "release") {
            println!("cargo::rerun-if-changed={}", git(&["rev-parse", "--git-path", "logs/HEAD"])?);
        }
        git(&["rev-parse", "--short", "HEAD"])
    };
    let hash = packaged().or_else(checkout).unwrap_or_else(|| "unknown".to_owned());
    println!("cargo::rustc-env=PILOTLIGHT_GIT_HASH={hash}");
}
