//! Version 2 files that ContainerPilot's users wrote. They are only validated, since they name real hosts.

use crate::support::{Ran, Sandbox, under_test};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/configs/v2");

/// Each file that is refused, and what the refusal says.
const UNSOUND: [(&str, &str); 2] =
    [("Smithx10--etcd--1.json", "`etcd` is not supported"), ("Smithx10--etcd--2.json", "`etcd` is not supported")];

/// What the files' images define, and they cannot do without.
const VARIABLES: [(&str, &str); 3] = [("PORT", "8080"), ("BACKEND", "backend"), ("ES_SERVICE_NAME", "search")];

#[test]
#[ignore = "needs ../shared"]
fn every_sound_file_validates_and_migrates_to_a_valid_one() {
    let sandbox = Sandbox::new();
    let paths: Vec<_> = std::fs::read_dir(FOLDER).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(paths.len() > UNSOUND.len());
    for path in paths {
        let run = |subcommand| Ran::of(sandbox.command(under_test()).envs(VARIABLES).arg(subcommand).arg(&path));
        if let Some((_, reason)) = UNSOUND.iter().find(|(name, _)| path.ends_with(name)) {
            run("validate").fails(1, &[reason]);
            continue;
        }
        let old = run("validate").ok();
        sandbox.write("migrated.json5", run("migrate").ok());
        let new = sandbox.cli(&["validate", "migrated.json5"]).ok();
        assert_eq!(old.split_once(" is valid").unwrap().1, new.split_once(" is valid").unwrap().1, "{path:?}");
    }
}
