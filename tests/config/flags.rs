//! How the file is named, and the flags that work without a running supervisor.

use super::{job, validate, with_file};
use crate::support::{Ran, Sandbox, under_test};

#[test]
fn the_file_comes_from_any_spelling_of_the_flag_or_from_the_environment() {
    let spellings: [&[&str]; 5] = [
        &["-config", "config.json5"],
        &["--config", "config.json5"],
        &["-config=config.json5"],
        &["--config=config.json5"],
        &[],
    ];
    for arguments in spellings {
        let sandbox = Sandbox::new();
        sandbox.configure(&job("exec: 'touch ran'"));
        let variable = if arguments.is_empty() { "config.json5" } else { "the-flag-wins" };
        Ran::of(sandbox.command(under_test()).env("CONTAINERPILOT", variable).args(arguments)).ok();
        assert!(sandbox.exists("ran"), "{arguments:?}");
    }
}

#[test]
fn a_link_named_containerpilot_behaves_the_same() {
    let sandbox = Sandbox::new();
    sandbox.configure(&job("exec: 'touch ran'"));
    std::os::unix::fs::symlink(under_test(), sandbox.path("containerpilot")).unwrap();
    let linked = |arguments: &[&str]| Ran::of(sandbox.command(sandbox.path("containerpilot")).args(arguments)).ok();
    linked(&["-config", "config.json5"]);
    assert!(sandbox.exists("ran"));
    assert_eq!(linked(&["-version"]), sandbox.cli(&["-version"]).ok());
}

#[test]
fn version_prints_the_version_and_the_commit() {
    let printed = Sandbox::new().cli(&["-version"]).ok();
    let (version, hash) = printed.split_once("\nGitHash: ").unwrap();
    assert_eq!(version, concat!("Version: ", env!("CARGO_PKG_VERSION")));
    assert!(!hash.trim().is_empty() && hash.lines().count() == 1, "{printed}");
}

#[test]
fn help_names_every_flag_of_containerpilot() {
    for flag in ["--help", "-help", "-h"] {
        let help = Sandbox::new().cli(&[flag]).ok();
        let flags = ["config", "template", "out", "version", "ping", "reload", "maintenance", "putenv", "putmetric"];
        assert!(flags.iter().all(|name| help.contains(&format!("--{name} "))), "{help}");
        assert!(help.contains("validate") && help.contains("CONTAINERPILOT"), "{help}");
    }
}

#[test]
fn template_prints_the_rendering_unparsed_or_writes_it_to_a_file() {
    let sandbox = Sandbox::new();
    sandbox.write("app.json5", "not JSON5: {{ 1 }}");
    let render = |more: &[&str]| sandbox.cli(&[&["-config", "app.json5", "-template"], more].concat());
    assert_eq!(render(&[]).ok(), "not JSON5: 1");
    assert_eq!(render(&["-out", "-"]).ok(), "not JSON5: 1");
    assert_eq!(render(&["-out", "rendered"]).ok(), "");
    assert_eq!(sandbox.read("rendered"), "not JSON5: 1");
    render(&["-out", "no/folder"]).fails(1, &["cannot write no/folder"]);
}

#[test]
fn a_missing_file_or_none_at_all_is_explained() {
    let sandbox = Sandbox::new();
    sandbox.cli(&["-config", "absent.json5"]).fails(1, &["absent.json5", "No such file"]);
    sandbox.cli(&["validate", "absent.json5"]).fails(1, &["absent.json5", "No such file"]);
    sandbox.cli(&[]).fails(1, &["-config", "CONTAINERPILOT"]);
}

#[test]
fn a_misspelt_flag_is_named_with_the_nearest_one() {
    Sandbox::new().cli(&["-confg", "app.json5"]).fails(2, &["confg", "--config"]);
}

#[test]
fn validate_takes_the_file_in_each_way() {
    let valid = "app.json5 is valid: 1 job\n";
    assert_eq!(validate(job("")).ok(), valid);
    assert_eq!(with_file(job(""), &[], &["validate", "-config", "app.json5"]).ok(), valid);
    assert_eq!(with_file(job(""), &[("CONTAINERPILOT", "app.json5")], &["validate"]).ok(), valid);
}

#[test]
fn validate_starts_nothing_and_needs_neither_programs_nor_interfaces() {
    let sandbox = Sandbox::new();
    sandbox.configure(
        "{logging: {output: 'log'}, jobs: [
            {name: 'setup', exec: 'touch ran'},
            {name: 'app', exec: '/no/program', port: 80, interfaces: 'absent0', health: {exec: 'absent', interval: 1, ttl: 2}},
        ]}",
    );
    sandbox.cli(&["validate", "config.json5"]).ok();
    assert_eq!(std::fs::read_dir(sandbox.root()).unwrap().count(), 1);
}
