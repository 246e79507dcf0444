//! The binary under the name `containerpilot`.

use super::private;
use crate::support::{Ran, Sandbox, under_test};

fn containerpilot(sandbox: &Sandbox, variable: &str, arguments: &[&str]) -> Ran {
    let _ = std::os::unix::fs::symlink(under_test(), sandbox.path("containerpilot"));
    Ran::of(private::command(sandbox, sandbox.path("containerpilot")).env("CONTAINERPILOT", variable).args(arguments))
}

#[test]
fn a_version_2_file_needs_no_dashes_before_the_command() {
    let sandbox = Sandbox::new();
    let path = sandbox.write("v2.json", r#"{"preStart": "true"}"#);
    let address = format!("file://{}", path.display());
    let command = ["sh", "-c", "echo \"$@\" >out; exit 4", "sh", "-config", "-version"];
    for (variable, flags) in [("", &["-config", &address][..]), (&address, &[]), (&address, &["--"])] {
        sandbox.write("out", "");
        assert_eq!(containerpilot(&sandbox, variable, &[flags, &command].concat()).code, 4, "{flags:?}");
        assert_eq!(sandbox.read("out"), "-config -version\n");
    }
}

#[test]
fn the_name_of_a_subcommand_is_only_a_program() {
    let sandbox = Sandbox::new();
    for word in ["status", "validate", "help"] {
        let ran = containerpilot(&sandbox, r#"{"tasks": []}"#, &[word]);
        assert!(ran.code == 127 && ran.stdout.contains(&format!("{word}: not found")), "{ran:?}");
    }
}

#[test]
fn a_version_3_file_ignores_bare_arguments_with_a_warning() {
    let sandbox = Sandbox::new();
    sandbox.configure("{jobs: [{name: 'job', exec: 'touch job'}]}");
    let log = containerpilot(&sandbox, "config.json5", &["touch", "bare"]).ok();
    assert!(log.contains("arguments are ignored") && sandbox.exists("job") && !sandbox.exists("bare"), "{log}");

    let log = containerpilot(&sandbox, "config.json5", &["--", "touch", "dashed"]).ok();
    assert!(!log.contains("ignored") && sandbox.exists("dashed"), "{log}");
}

#[test]
fn under_its_own_name_a_bare_command_gets_a_tip() {
    Sandbox::new().cli(&["nginx"]).fails(2, &["put `--` before it"]);
}
