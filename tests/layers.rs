//! The layout of the source: imports point down, between the layers and inside each, and never in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// The files at the top of src, besides lib.rs and main.rs. Each may import those before it, and every folder.
const WAYS_IN: [&str; 4] = ["run", "embed", "builder", "testing"];

/// The folders of src. Each may import only those before it.
const LAYERS: [&str; 13] = [
    "vocabulary",
    "system",
    "net",
    "logs",
    "catalog",
    "api",
    "probe",
    "proxy",
    "config",
    "rules",
    "actors",
    "cli",
    "supervisord",
];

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

fn benchmark_root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("benches/supervisors")
}

fn rust_files_under(path: &Path) -> impl Iterator<Item = PathBuf> {
    files_under(path).into_iter().filter(|file| file.extension().is_some_and(|end| end == "rs"))
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// The module that a file is, as its path from the crate's root.
fn module_of(file: &Path) -> Vec<String> {
    let relative = file.strip_prefix(source_root()).or(file.strip_prefix(benchmark_root())).unwrap().with_extension("");
    let names = relative.iter().map(|name| name.to_str().unwrap().to_owned());
    names.filter(|name| !["mod", "lib", "main"].contains(&name.as_str())).collect()
}

/// The file without its comments and its own tests, on one line.
fn code_of(file: &Path) -> String {
    let text = std::fs::read_to_string(file).unwrap();
    let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    lines.map(|line| line.split("//").next().unwrap()).collect::<Vec<_>>().join(" ")
}

/// Every path that the code names, with groups in braces spelt out and `super` resolved. Comments and the
/// file's own tests are left out.
fn paths_in(file: &Path) -> BTreeSet<String> {
    let code = code_of(file);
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

type Module = Vec<String>;

/// Each module of a crate, with the paths from the crate's root that it names.
struct Modules(BTreeMap<Module, BTreeSet<Vec<String>>>);

impl Modules {
    fn under(root: &Path) -> Self {
        let mut named = BTreeMap::<Module, BTreeSet<String>>::new();
        for file in rust_files_under(root) {
            named.entry(module_of(&file)).or_default().extend(paths_in(&file));
        }
        let from_root = |module: &Module, path: &String| {
            let names: Vec<String> = path.split("::").map(str::to_owned).collect();
            let is_in_child = names.len() > 1 && named.contains_key(&[module, &names[..1]].concat());
            if is_in_child {
                Some([&module[..], &names].concat())
            } else {
                (names[0] == "crate").then(|| names[1..].to_vec())
            }
        };
        let resolve = |(module, paths): (&Module, &BTreeSet<String>)| {
            (
                module.clone(),
                paths.iter().filter(|path| !path.ends_with(':')).filter_map(|path| from_root(module, path)).collect(),
            )
        };
        Self(named.iter().map(resolve).collect())
    }

    /// The module that defines what the path names. A name that a parent only passes on leads to its child.
    fn home_of(&self, path: &[String]) -> Module {
        let depth = (0..=path.len()).rfind(|depth| self.0.contains_key(&path[..*depth])).unwrap();
        let (module, rest) = path.split_at(depth);
        let is_from_child = |other: &&Vec<String>| {
            other.len() > depth + 1 && other.starts_with(module) && self.0.contains_key(&other[..=depth])
        };
        match self.0[module].iter().filter(is_from_child).find(|other| other.last() == rest.first()) {
            Some(in_child) => self.home_of(in_child),
            None => module.to_vec(),
        }
    }

    /// For each module, the modules beside it that it imports, or that any module inside it does.
    fn imports_of_siblings(&self) -> BTreeMap<Module, BTreeSet<Module>> {
        let mut imports = BTreeMap::<Module, BTreeSet<Module>>::new();
        for (module, paths) in &self.0 {
            for home in paths.iter().map(|path| self.home_of(path)) {
                if let Some(fork) = module.iter().zip(&home).position(|(ours, theirs)| ours != theirs) {
                    imports.entry(module[..=fork].to_vec()).or_default().insert(home[..=fork].to_vec());
                }
            }
        }
        imports
    }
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

#[test]
fn only_the_ways_in_stand_at_the_top_of_src() {
    let found: BTreeSet<String> =
        source_root().read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    let files = WAYS_IN.iter().chain(&["lib", "main"]).map(|name| format!("{name}.rs"));
    assert_eq!(found, files.chain(LAYERS.map(str::to_owned)).collect());
}

#[test]
fn each_layer_imports_only_from_those_below_it() {
    let height = |module: &Module| LAYERS.iter().chain(&WAYS_IN).position(|layer| *layer == module[0]).unwrap();
    let imports = Modules::under(&source_root()).imports_of_siblings();
    for (layer, imported) in imports.iter().filter(|(module, _)| module.len() == 1) {
        assert_eq!(imported.iter().find(|other| height(other) > height(layer)), None, "imported by {layer:?}");
    }
    // This import goes by way of the crate's root.
    assert!(imports[&vec!["supervisord".to_owned()]].contains(&vec!["actors".to_owned()]));
}

#[test]
fn no_modules_import_one_another_in_a_circle() {
    for root in [source_root(), benchmark_root()] {
        let mut imports = Modules::under(&root).imports_of_siblings();
        assert!(imports.len() > 5, "only {} modules import another", imports.len());
        // A module that is in no circle imports none of those that are left, or is imported by none of them.
        loop {
            let left = imports.clone();
            imports.retain(|module, imported| {
                imported.iter().any(|other| left.contains_key(other)) && left.values().any(|all| all.contains(module))
            });
            if imports.len() == left.len() {
                break;
            }
        }
        assert_eq!(imports, BTreeMap::new());
    }
}

#[test]
fn supervisord_plugs_in_from_above_and_no_rule_or_actor_knows_a_dialect() {
    assert_never_names("supervisord", &["crate::rules", "crate::actors"]);
    assert_never_names("rules", &["crate::config::dialects", "crate::config::Conventions"]);
    assert_never_names("actors", &["crate::config::dialects::containerpilot", "crate::config::dialects::format"]);
    for file in rust_files_under(&source_root()) {
        let may_know = module_of(&file).first().is_none_or(|top| top == "supervisord" || top == "builder");
        let code = code_of(&file).to_lowercase();
        assert!(may_know || !(code.contains("supervisord") || code.contains("supervisorctl")), "{}", file.display());
    }
}

#[test]
fn no_two_types_share_a_name() {
    let mut homes = BTreeMap::new();
    for file in rust_files_under(&source_root()) {
        let text = std::fs::read_to_string(&file).unwrap();
        // Indented ones are a function's own, or a trait's associated types.
        for line in text.lines().filter(|line| !line.starts_with([' ', '/'])) {
            let mut words = line.split(|c: char| !c.is_alphanumeric());
            let name = words.find(|word| ["struct", "enum", "trait", "type"].contains(word)).and(words.next());
            if let Some(name) = name.filter(|name| name.starts_with(char::is_uppercase)) {
                assert_eq!(homes.insert(name.to_owned(), file.clone()), None, "{name} is also in {}", file.display());
            }
        }
    }
    assert!(homes.len() > 400, "only {} types were found", homes.len());
}
