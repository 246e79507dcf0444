//! `pilotlight migrate`.

use serde_json::json;

use super::private;
use crate::support::{Ran, Sandbox, under_test};

#[test]
fn every_part_is_carried_over_as_rendered_here() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "v2.json",
        r#"{"consul": "{{ .AGENT }}:8500", "stopTimeout": 9, "preStart": "setup",
            "coprocesses": [{"name": "side", "command": ["a", "b"], "restarts": 2}],
            "services": [{"name": "web", "port": 80, "health": "probe", "poll": 3, "ttl": 7, "tags": ["t"]}],
            "backends": [{"name": "db", "poll": 4, "onChange": "redo"}],
            "tasks": [{"name": "tidy", "command": "tidy", "frequency": "1m"}]}"#,
    );
    let ran = Ran::of(sandbox.command(under_test()).env("AGENT", "127.0.0.1").args(["migrate", "v2.json"]));
    assert!(["templates are not carried over", "SIGHUP", "`--`"].iter().all(|note| ran.stderr.contains(note)));
    let after_app = json!({"app": "started"});
    let expected = json!({
        "consul": "127.0.0.1:8500",
        "stopTimeout": 9,
        "jobs": [
            {"name": "preStart", "exec": "setup", "logging": {"raw": true}, "essential": "onFailure"},
            {"name": "side", "exec": ["a", "b"], "restarts": 2, "dependsOn": {"preStart": "exitSuccess"}},
            {"name": "app", "dependsOn": {"preStart": "exitSuccess", "side": "attempted"}},
            {"name": "web", "port": 80, "tags": ["t"], "health": {"exec": "probe", "interval": 3, "ttl": 7}, "dependsOn": after_app},
            {"name": "onChange-db", "exec": "redo", "when": {"source": "watch.db", "each": "changed"}, "dependsOn": after_app},
            {"name": "tidy", "exec": "tidy", "when": {"interval": "1m", "immediate": false}, "dependsOn": after_app},
        ],
        "watches": [{"name": "db", "interval": 4}],
    });
    assert_eq!(ran.json(), expected);
}

#[test]
fn the_migrated_file_runs_as_the_old_one_did() {
    let sandbox = Sandbox::new();
    let old = r#"{"preStart": ["sh", "-c", "echo '{{ `{{` }}x}}' >>order"], "postStop": ["sh", "-c", "echo post >>order; exit 8"]}"#;
    let new = sandbox.cli(&["migrate", old]).ok();
    for file in [old, &new] {
        sandbox.write("order", "");
        assert_eq!(private::run(&sandbox, &["-config", file, "--", "sh", "-c", "echo app >>order"]).code, 8);
        assert_eq!(sandbox.lines("order"), ["{{x}}", "app", "post"], "{file}");
    }
}

#[test]
fn what_cannot_be_migrated_prints_no_file() {
    for (file, cause) in
        [("{jobs: []}", "version 3 file already"), ("{etcd: {}}", "etcd"), ("absent.json", "cannot read")]
    {
        assert_eq!(Sandbox::new().cli(&["migrate", file]).fails(1, &[cause]).stdout, "");
    }
}
