//! Files as editors save them, scripts that cannot start, and an environment that is not UTF-8.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::support::{Sandbox, under_test};

const JSON5: &str = "{\n  jobs: [{name: 'a', shell: 'echo café > seen'}], // note\n}\n";
const WITH_ENV_FILE: &str = "{jobs: [{name: 'a', shell: 'echo \"$A\" > seen', envFile: 'env', essential: true}]}";
const JSON_CHECK: &str = "{\n  \"check\": {\"name\": \"café\", \"ttl\": \"10m\"}\n}\n";
const HCL_CHECK: &str = "check {\n  name = \"café\"\n  ttl = \"10m\"\n}\n";

fn savings(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        text.into(),
        text.trim_end().into(),
        text.replace("  ", "\t").into(),
        text.replace('\n', "\r\n").into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into(),
    ]
}

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| u8::try_from(character).unwrap()).collect()
}

/// A sandbox in which a supervisor that has no configuration of ours keeps its files too.
fn with_file(name: &str, content: impl AsRef<[u8]>) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write(name, content);
    sandbox
}

#[test]
fn a_configuration_runs_the_same_however_it_is_saved() {
    for bytes in savings(&JSON5.replacen('{', "{control: {socket: 'control.sock'}, stateDir: 'state',", 1)) {
        let sandbox = with_file("saved", bytes);
        assert_eq!(sandbox.launch(sandbox.command(under_test()).args(["-config", "saved"]), |_| {}).wait(), 0);
        assert_eq!(sandbox.read("seen"), "café\n");
    }
}

#[test]
fn an_env_file_gives_the_same_values_however_it_is_saved() {
    for bytes in savings("B=caf\n  # note\nA=${B}é\n") {
        let sandbox = with_file("env", bytes);
        assert_eq!(sandbox.start(WITH_ENV_FILE).wait(), 0);
        assert_eq!(sandbox.read("seen"), "café\n");
    }
}

#[test]
fn a_check_file_gives_the_same_check_however_it_is_saved() {
    for (name, text) in [("checks/a.json", JSON_CHECK), ("checks/a.hcl", HCL_CHECK)] {
        for bytes in savings(text) {
            let config = "{jobs: [{name: 'a', exec: 'sleep 600'}]}";
            let mut supervisor =
                with_file(name, bytes).start_with(config, |run| _ = run.args(["--config-dir", "checks"]));
            supervisor.await_pid("a");
            supervisor.cli(&["check", "pass", "café"]).ok();
            assert_eq!(supervisor.stop(), 0);
        }
    }
}

#[test]
fn a_procfile_gives_the_same_jobs_however_it_is_saved() {
    let graph = |bytes| with_file("Procfile", bytes).cli(&["graph", "--procfile", "Procfile"]).ok();
    let graphs: Vec<_> = savings("release:  true\n\n# note\ncafé:  true\n").into_iter().map(graph).collect();
    assert!(graphs.iter().all(|graph| graph.contains("café") && *graph == graphs[0]), "{graphs:?}");
}

#[test]
fn a_legacy_code_page_or_curly_quotes_are_named_as_the_cause() {
    let folder = ["validate", "--config-dir", ".", "{}"];
    let cases: [(&str, Vec<u8>, &[&str], &str); 8] = [
        ("c", latin1(JSON5), &["validate", "c"], "code page"),
        ("c", JSON5.replace("'a'", "‘a’").into(), &["validate", "c"], "curly"),
        ("a.json", latin1(JSON_CHECK), &folder, "code page"),
        ("a.json", JSON_CHECK.replace("\"10m\"", "“10m”").into(), &folder, "curly"),
        ("a.hcl", latin1(HCL_CHECK), &folder, "code page"),
        ("a.hcl", HCL_CHECK.replace("\"10m\"", "“10m”").into(), &folder, "curly"),
        ("p", latin1("web: echo café"), &["validate", "--procfile", "p"], "code page"),
        ("p", "web: echo\u{a0}x".into(), &["validate", "--procfile", "p"], "no-break"),
    ];
    for (name, bytes, arguments, cause) in cases {
        with_file(name, bytes).cli(arguments).fails(1, &[cause]);
    }
    for (bytes, cause) in [(latin1("A=café"), "code page"), ("A=“x”".into(), "curly")] {
        let mut supervisor = with_file("env", bytes).start(WITH_ENV_FILE);
        assert_ne!(supervisor.wait(), 0);
        assert!(supervisor.log().contains(cause));
    }
}

#[test]
fn a_crlf_shebang_or_a_missing_run_bit_is_named() {
    let sandbox = with_file("plain", "#!/bin/sh\n");
    sandbox.executable("direct", "#!/bin/sh\r\ntrue\r\n");
    sandbox.executable("indirect", "#!/usr/bin/env sh\r\ntrue\r\n");
    for (script, code, cause) in [("plain", 126, "run bit"), ("direct", 127, "CRLF"), ("indirect", 127, "CRLF")] {
        let mut supervisor = sandbox.start(&format!("{{jobs: [{{name: 'a', exec: './{script}', essential: true}}]}}"));
        assert_eq!(supervisor.wait(), code);
        let log = supervisor.log();
        assert!(log.lines().any(|line| line.contains(&format!("/{script}")) && line.contains(cause)), "{log}");
    }
}

#[test]
fn an_environment_that_is_not_utf8_reaches_jobs_byte_for_byte() {
    let config = "{jobs: [{name: 'a{{.UNSET}}', shell: 'printf %s \"$A\" > seen'}]}";
    let mut supervisor = Sandbox::new().start_with(config, |run| {
        run.env("A", OsStr::from_bytes(b"caf\xe9\xff")).env(OsStr::from_bytes(b"\xff"), "x");
    });
    assert_eq!(supervisor.wait(), 0);
    assert_eq!(std::fs::read(supervisor.path("seen")).unwrap(), b"caf\xe9\xff");
}

#[test]
fn no_break_spaces_between_words_count_as_spaces() {
    let spoilt = |text: &str| text.replace("  ", "\u{a0}").replace(": ", ":\u{a0}").replace(" = ", "\u{a0}=\u{a0}");
    with_file("c", spoilt(JSON5)).cli(&["validate", "c"]).ok();
    for (name, text) in [("a.json", JSON_CHECK), ("a.hcl", HCL_CHECK)] {
        with_file(name, spoilt(text)).cli(&["validate", "--config-dir", ".", "{}"]).ok();
    }
    let sandbox = with_file("env", spoilt("  A = \"café\"\n"));
    assert_eq!(sandbox.start(WITH_ENV_FILE).wait(), 0);
    assert_eq!(sandbox.read("seen"), "café\n");
    sandbox.cli(&["validate", "{jobs: [{name: 'a', exec: 'echo\u{a0}x'}]}"]).fails(0, &["no-break space"]);
}
