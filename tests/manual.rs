//! The manual against the program: its samples load, and it leaves out no key, command or route.

use std::path::{Path, PathBuf};

use crate::support::{Ran, Sandbox};
use serde_json::Value;

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn read(path: &str) -> String {
    std::fs::read_to_string(in_repository(path)).unwrap()
}

/// The path and the text of each page.
fn pages() -> Vec<(PathBuf, String)> {
    let docs = std::fs::read_dir(in_repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = docs.filter(|path| path.extension().is_some_and(|end| end == "md")).chain([in_repository("README.md")]);
    paths.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

fn words(text: &str) -> Vec<&str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_' && c != '$').collect()
}

#[test]
fn every_sample_configuration_is_valid_and_gives_no_warning() {
    let (sandbox, mut samples) = (Sandbox::new(), 0);
    // The guide's samples need its extension, and .ci/outside-crate runs them.
    for (path, text) in pages().iter().filter(|(path, _)| !path.ends_with("extending.md")) {
        for block in text.split("```json5\n").skip(1) {
            sandbox.write("sample.json5", block.split("```").next().unwrap());
            let ran = sandbox.cli(&["validate", "sample.json5"]);
            assert!(ran.code == 0 && ran.stderr.is_empty(), "{}: {ran:?}", path.display());
            samples += 1;
        }
    }
    assert!(samples >= 6, "only {samples} samples were found");
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        heading.to_lowercase().replace(' ', "-").replace(|c: char| !c.is_alphanumeric() && c != '-', "")
    };
    for (path, text) in pages() {
        for link in
            text.split("](").skip(1).filter_map(|rest| rest.split(')').next()).filter(|link| !link.starts_with("http"))
        {
            let (file, fragment) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            assert!(target.exists(), "{}: {link}", path.display());
            let has_heading = || {
                std::fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line.trim_start_matches(['#', ' '])) == fragment)
            };
            assert!(fragment.is_empty() || has_heading(), "{}: {link}", path.display());
        }
    }
}

fn collect_keys(schema: &Value, keys: &mut Vec<String>) {
    keys.extend(schema["properties"].as_object().into_iter().flat_map(|properties| properties.keys().cloned()));
    let below = schema
        .as_object()
        .into_iter()
        .flat_map(|object| object.values())
        .chain(schema.as_array().into_iter().flatten());
    below.for_each(|inner| collect_keys(inner, keys));
}

#[test]
fn the_reference_names_every_key() {
    let (mut keys, reference) = (Vec::new(), read("docs/configuration.md"));
    collect_keys(&Sandbox::new().cli(&["schema"]).json(), &mut keys);
    assert!(keys.len() > 100);
    let named = words(&reference);
    keys.retain(|key| !named.contains(&key.as_str()));
    assert_eq!(keys, [""; 0]);
}

#[test]
fn the_reference_names_every_command_and_route() {
    let (help, reference) = (Sandbox::new().cli(&["--help"]).ok(), read("docs/commands.md"));
    let listed = help.split("Commands:\n").nth(1).unwrap().lines().take_while(|line| !line.is_empty());
    let commands = listed.filter_map(|line| line.split_whitespace().next()).filter(|command| *command != "help");
    let table = read("src/actors/control/routes.rs");
    let routes = table.lines().filter_map(|line| {
        let mut parts = line.trim().split('"');
        let (method, path) = (parts.next()?.trim(), parts.next()?);
        ["GET", "POST", "PUT"].contains(&method).then(|| format!("`{method} {path}`"))
    });
    let mut all: Vec<String> = commands.map(|command| format!("`{command}")).chain(routes).collect();
    assert!(all.len() > 40);
    all.retain(|entry| !reference.contains(entry));
    assert_eq!(all, [""; 0]);
}

/// Runs a page's samples in order, in namespaces of their own. Each configuration replaces the one before, and
/// must start all that is due. `./NAME` stands for a program of the reader's.
#[test]
#[ignore = "needs root, unshare, ip, python3 and curl"]
fn every_sample_runs() {
    let prelude = r#"set -eu; ip link set lo up
        ip link add eth0 type veth peer eth1; ip address add 10.0.0.2/24 dev eth0; ip link set eth0 up
        for folder in /run /var/log /var/lib; do mount -t tmpfs none $folder; done
        mkdir /run/secrets bin; : > /run/secrets/web.env; ln -s "$PILOTLIGHT" bin/pilotlight; PATH=$PWD/bin:$PATH
        finish() { [ -z "${pid-}" ] || { kill $pid; wait $pid || [ $? = 143 ]; }; }
        begin() { finish; pilotlight -config app.json5 >> log 2>&1 & pid=$!; until pilotlight -ping; do kill -0 $pid; sleep 0.05; done
                  while pilotlight status --json | grep '"starting"'; do sleep 0.05; done; }
    "#;
    let run = |(path, text): &(PathBuf, String)| {
        let (sandbox, mut script) = (Sandbox::new(), prelude.to_owned());
        for name in ["migrate", "flush", "dump", "check-disk", "report", "rewrite-upstreams"] {
            sandbox.executable(name, "#!/bin/sh\n");
        }
        for name in ["web", "server", "mailer", "programs/work", "programs/nginx", "programs/redis-server"] {
            sandbox.executable(name, "#!/bin/sh\nexec sleep 600\n");
        }
        script += "PATH=$PWD/programs:$PATH\n";
        for (language, block) in text.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n')) {
            match language {
                "json5" => script += &format!("cat > app.json5 <<'END'\n{block}END\nbegin\n"),
                "sh" if block.starts_with("pilotlight") && !block.contains("migrate") => script += block,
                _ => {}
            }
        }
        let namespaces = ["120", "unshare", "--mount", "--net", "--pid", "--kill-child", "--mount-proc", "sh", "-c"];
        let ran = Ran::of(sandbox.command("timeout").args(namespaces).arg(script + "finish"));
        let log = sandbox.read("log");
        assert!(ran.code == 0 && !log.contains("cannot start"), "{}: {ran:?}\n{log}", path.display());
    };
    let pages = pages();
    std::thread::scope(|scope| {
        for page in pages.iter().filter(|(path, _)| !path.ends_with("extending.md")) {
            scope.spawn(move || run(page));
        }
    });
}
