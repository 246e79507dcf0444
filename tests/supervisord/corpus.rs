//! Real files, which are kept outside the project, against what supervisord's parser makes of them.

use serde_json::{Value, json};

use crate::support::{Ran, Sandbox, under_test};

const SHARED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/supervisord");

#[test]
#[ignore = "needs root, unshare and ../shared/supervisord"]
fn real_files_give_the_same_processes() {
    let expected: Value = serde_json::from_slice(&std::fs::read(format!("{SHARED}/expected.json")).unwrap()).unwrap();
    let (sandbox, mut count) = (Sandbox::new(), 0);
    // The results are for this path, and for includes that match nothing.
    let script = "mount -t tmpfs none /etc && mkdir /etc/supervisor && cp \"$1\" /etc/supervisor/supervisord.conf &&
                  \"$PILOTLIGHT\" migrate /etc/supervisor/supervisord.conf";
    for (file, outcome) in expected.as_object().unwrap() {
        let variables = outcome["env"].as_object().unwrap().iter().map(|(name, value)| (name, value.as_str().unwrap()));
        let path = format!("{SHARED}/files/{file}");
        let ran =
            Ran::of(sandbox.command("unshare").envs(variables).args(["--mount", "sh", "-c", script, "sh", &path]));
        assert_eq!(ran.code == 0, outcome["loads"] == true, "{file}: {ran:?}");
        if ran.code != 0 {
            continue;
        }
        sandbox.write("migrated.json", &ran.stdout);
        Ran::of(sandbox.command(under_test()).args(["validate", "migrated.json"])).ok();
        let describe_job = |job: &Value| {
            json!(
                [
                    "name",
                    "exec",
                    "env",
                    "workdir",
                    "user",
                    "autostart",
                    "stopSignal",
                    "minUptime",
                    "startRetries",
                    "stopGroup",
                    "killGroup"
                ]
                .map(|key| &job[key])
            )
        };
        let describe_process = |process: &Value| {
            let [group, name] = ["group", "name"].map(|key| process[key].as_str().unwrap());
            let keys = [
                "argv",
                "environment",
                "directory",
                "user",
                "autostart",
                "stopsignal",
                "startsecs",
                "startretries",
                "stopasgroup",
                "killasgroup",
            ];
            let name = json!(if group == name { name.to_owned() } else { format!("{group}:{name}") });
            Value::from_iter([name].into_iter().chain(keys.map(|key| process[key].clone())))
        };
        let mut ours: Vec<Value> = ran.json()["jobs"].as_array().unwrap().iter().map(describe_job).collect();
        let mut theirs: Vec<Value> = outcome["processes"].as_array().unwrap().iter().map(describe_process).collect();
        for list in [&mut ours, &mut theirs] {
            list.sort_by_key(|job| job[0].to_string());
        }
        assert_eq!(ours, theirs, "{file}");
        count += ours.len();
    }
    assert!(count > 150, "only {count} processes");
}
