//! Real ContainerPilot files and the JSON5 project's cases, which are kept outside the project.

use std::fs;
use std::path::Path;

use aws_lc_rs::digest::{SHA256, digest};
use serde_json::Value;

use crate::support::{Ran, Sandbox, under_test};

const SHARED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared");

/// Runs the binary on each real file in each environment, and gives what ContainerPilot did with it.
fn each_real_file(flag: &str) -> Vec<(String, Value, Ran)> {
    let expected: Value =
        serde_json::from_slice(&fs::read(format!("{SHARED}/configs/expected.json")).unwrap()).unwrap();
    let (sandbox, mut runs) = (Sandbox::new(), Vec::new());
    for (file, outcomes) in expected["files"].as_object().unwrap() {
        for (environment, outcome) in outcomes.as_object().unwrap() {
            let variables = expected["environments"][environment].as_object().unwrap();
            let mut command = sandbox.command(under_test());
            command.env_clear().envs(variables.iter().map(|(name, value)| (name, value.as_str().unwrap())));
            let ran = Ran::of(command.args([flag, "-config", &format!("{SHARED}/configs/{file}")]));
            runs.push((format!("{file} in {environment}"), outcome.clone(), ran));
        }
    }
    assert!(runs.len() > 100, "only {} cases", runs.len());
    runs
}

#[test]
#[ignore = "needs ../shared/configs"]
fn real_files_render_as_containerpilot_renders_them() {
    for (case, outcome, ran) in each_real_file("-template") {
        let hash: String =
            digest(&SHA256, ran.stdout.as_bytes()).as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(outcome["sha256"].as_str(), Some(&*hash).filter(|_| ran.code == 0), "{case}: {}", ran.stderr);
    }
}

#[test]
#[ignore = "needs ../shared/configs"]
fn real_files_that_containerpilot_loads_are_valid() {
    for (case, outcome, ran) in each_real_file("validate") {
        assert!(ran.code == 0 || (ran.code == 1 && outcome["loads"] == false), "{case}: {ran:?}");
    }
}

#[test]
#[ignore = "needs ../shared/json5-tests"]
fn the_json5_cases_parse_or_not_as_their_extensions_say() {
    let entries = |folder: &Path| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect::<Vec<_>>();
    let folders = entries(&Path::new(SHARED).join("json5-tests")).into_iter().filter(|path| path.is_dir());
    let cases: Vec<_> = folders.flat_map(|folder| entries(&folder)).collect();
    assert!(cases.len() > 100, "only {} cases", cases.len());
    let sandbox = Sandbox::new();
    for case in cases {
        let ran = Ran::of(sandbox.command(under_test()).arg("validate").arg(&case));
        // No case is a configuration. One that parses gets as far as the schema.
        let parsed =
            ran.code == 0 || ["expected an object", "unknown key"].iter().any(|text| ran.stderr.contains(text));
        let is_sound = matches!(case.extension().unwrap().to_str().unwrap(), "json" | "json5");
        assert!(ran.code <= 1 && parsed == is_sound, "{}: {ran:?}", case.display());
    }
}
