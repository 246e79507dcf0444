//! Imports point down: from the command line to the actors to the rules, and one way among the actors.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

/// Each actor module may import only from the groups before its own.
const ACTOR_GROUPS: [&[&str]; 12] = [
    &["alarm", "ask", "attachments", "network", "tree"],
    &["bus", "discovery", "reaper", "signals"],
    &["messages"],
    &["links"],
    &["check", "watch"],
    &["job"],
    &["directory"],
    &["registry"],
    &["services"],
    &["commands", "queries"],
    &["control", "extension", "telemetry"],
    &["supervisor"],
];

fn source_root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// The module that a file is, as its path from the crate's root.
fn module_of(file: &Path) -> Vec<String> {
    let relative = file.strip_prefix(source_root()).unwrap().with_extension("");
    relative.iter().map(|name| name.to_str().unwrap().to_owned()).filter(|name| name != "mod").collect()
}

/// Every path that the code names, with groups in braces spelt out and `super` resolved. Comments and the
/// file's own tests are left out.
fn paths_in(file: &Path) -> BTreeSet<String> {
    let text = std::fs::read_to_string(file).unwrap();
    let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    let code = lines.map(|line| line.split("//").next().unwrap()).collect::<Vec<_>>().join(" ");
    let (mut paths, mut prefixes, mut word) = (BTreeSet::new(), vec![String::new()], String::new());
    for character in code.chars() {
        if character.is_alphanumeric() || "_:".contains(character) {
            word.push(character);
            continue;
        }
        let path = prefixes.last().cloned().unwrap_or_default() + &std::mem::take(&mut word);
        match character {
            '{' => prefixes.push(if path.ends_with("::") { path.clone() } else { String::new() }),
            '}' => _ = prefixes.pop(),
            _ => {}
        }
        let (mut module, mut rest) = (module_of(file), path.as_str());
        while let Some(after) = rest.strip_prefix("super::") {
            (_, rest) = (module.pop(), after);
        }
        let inside: String = module.iter().map(|name| format!("{name}::")).collect();
        paths.insert(if rest == path { path } else { format!("crate::{inside}{rest}") });
    }
    paths
}

#[track_caller]
fn assert_never_names(folder: &str, forbidden: &[&str]) {
    let files = files_under(&source_root().join(folder));
    assert!(files.len() > 1, "{folder} is no folder");
    for file in files {
        let is_forbidden = |path: &&String| forbidden.iter().any(|prefix| path.starts_with(prefix));
        assert_eq!(paths_in(&file).iter().find(is_forbidden), None, "in {}", file.display());
    }
}

#[test]
fn the_rules_know_no_actor_and_do_no_io() {
    let above = ["crate::actors", "crate::cli", "crate::run", "crate::embed", "actix", "tokio", "tracing::"];
    let io = ["std::fs", "std::io", "std::process", "std::thread", "std::net::Tcp", "std::net::Udp", "nix::"];
    let ours = [
        "crate::logs",
        "crate::net",
        "crate::probe",
        "crate::proxy",
        "crate::system::state",
        "crate::system::task",
        "crate::system::thread",
    ];
    assert_never_names("rules", &[&above[..], &io, &ours].concat());
    for file in
        files_under(&source_root().join("rules")).iter().filter(|file| !file.to_str().unwrap().contains("simulation"))
    {
        let reads_clock = paths_in(file).iter().any(|path| path.ends_with("::now"));
        assert!(!reads_clock || file.ends_with("tests.rs"), "{} reads the clock", file.display());
    }
}

#[test]
fn the_command_line_knows_no_rule_and_no_actor() {
    assert_never_names("cli", &["crate::rules", "crate::actors"]);
}

#[test]
fn nothing_below_the_rules_knows_them() {
    for folder in ["api", "catalog", "config", "logs", "net", "probe", "proxy", "system", "vocabulary"] {
        assert_never_names(folder, &["crate::rules", "crate::actors", "crate::cli"]);
    }
}

#[test]
fn imports_between_actor_modules_point_one_way() {
    let group = |name: &str| ACTOR_GROUPS.iter().position(|group| group.contains(&name));
    let mut imports = 0;
    for file in files_under(&source_root().join("actors")) {
        let Some(own) = module_of(&file).get(1).cloned() else { continue };
        let own_group = group(&own).unwrap_or_else(|| panic!("{own} is in no group"));
        for path in paths_in(&file) {
            assert!(!path.starts_with("crate::cli"), "{} names {path}", file.display());
            let other = path.strip_prefix("crate::actors::").and_then(|rest| rest.split("::").next());
            if let Some(other) = other.filter(|other| !other.is_empty() && *other != own) {
                assert!(group(other).is_some_and(|group| group < own_group), "{} names {path}", file.display());
                imports += 1;
            }
        }
    }
    assert!(imports > 100, "only {imports} imports were found");
}
