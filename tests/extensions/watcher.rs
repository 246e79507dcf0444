//! examples/file_watcher.rs, and with it the command line's view of an extension actor.

use std::fs;

use serde_json::json;

use super::example::{Example, await_status};
use crate::support::{Ran, Supervisor, eventually, free_port, http};

const JOBS: &str = r#"jobs: [
    {name: "app", exec: "sleep 600"},
    {name: "react", shell: "echo $PILOTLIGHT_EVENT_DETAIL >> seen", when: {source: "files", each: "changed"}},
]"#;

fn watching(folder: &str) -> String {
    format!("{{extensions: {{files: {{folder: '{folder}', suffix: '.conf'}}}}, {JOBS}}}")
}

fn example() -> Example {
    let example = Example::new("file_watcher");
    ["one", "two"].into_iter().for_each(|folder| fs::create_dir(example.path(folder)).unwrap());
    example
}

/// Renames a draft into place. Another process makes it: a concurrent test's fork could keep a
/// descriptor of ours open, and its late close would be a second change.
fn replace(example: &Example, name: &str) {
    let draft = format!("{name}.draft");
    Ran::of(example.command("touch").arg(&draft)).ok();
    fs::rename(example.path(&draft), example.path(name)).unwrap();
}

#[track_caller]
fn await_line(supervisor: &Supervisor, line: &str) {
    await_status(supervisor, "/extensions/0/status", line);
}

#[test]
fn writing_replacing_and_deleting_a_file_each_run_the_job() {
    let example = example();
    let mut supervisor = example.start(&watching("one"));
    await_line(&supervisor, "watching one");
    Ran::of(example.command("touch").args(["one/ignored.txt", "one/a.conf"])).ok();
    example.await_lines("seen", 1);
    replace(&example, "one/b.conf");
    example.await_lines("seen", 2);
    fs::remove_file(example.path("one/a.conf")).unwrap();
    assert_eq!(example.await_lines("seen", 3), ["a.conf", "b.conf", "a.conf"]);
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn an_extension_is_at_work_before_the_first_job() {
    let config = r#"{extensions: {files: {folder: "one"}}, jobs: [
        {name: "first", exec: "touch one/early"},
        {name: "last", shell: "exit 9", when: {source: "files", once: "changed"}, essential: true},
    ]}"#;
    assert_eq!(example().start(config).wait(), 9);
}

#[test]
fn a_folder_is_watched_whenever_it_exists() {
    let example = example();
    let mut supervisor = example.start(&watching("late"));
    for round in 1..=2 {
        await_line(&supervisor, "cannot watch late");
        fs::create_dir(example.path("late")).unwrap();
        await_line(&supervisor, "watching late");
        replace(&example, "late/a.conf");
        example.await_lines("seen", round);
        fs::rename(example.path("late"), example.path(&format!("gone{round}"))).unwrap();
    }
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn status_and_metrics_show_an_extension_until_a_reload_removes_it() {
    let (example, port) = (example(), free_port());
    let telemetry = format!("{{telemetry: {{port: {port}, interfaces: ['static:127.0.0.1']}},");
    let mut supervisor = example.start(&watching("one").replacen('{', &telemetry, 1));
    await_line(&supervisor, "watching one");
    replace(&example, "one/a.conf");
    example.await_lines("seen", 1);

    assert_eq!(
        example.run(&["status", "--json"]).json()["extensions"],
        json!([{"name": "files", "failed": false, "status": "watching one", "metrics": {"changes": 1.0}}])
    );
    let screen = example.run(&["status"]).ok();
    assert!(screen.contains("EXTENSION") && screen.contains("└ watching one"), "{screen}");
    let metrics = || http(port, "GET", "/metrics", "").unwrap().1;
    let page = metrics();
    assert!(page.contains(r#"pilotlight_extension_value{extension="files",name="changes"} 1"#), "{page}");
    assert!(page.contains(r#"source="files"} 1"#), "{page}");

    example.configure(&format!("{telemetry} jobs: [{{name: 'app', exec: 'sleep 600'}}]}}"));
    example.run(&["reload"]).ok();
    assert_eq!(example.run(&["status", "--json"]).json()["extensions"], json!([]));
    eventually("its metric is gone", || !metrics().contains("pilotlight_extension_value"));
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn a_reload_replaces_only_an_extension_whose_block_has_changed() {
    let example = example();
    let mut supervisor = example.start(&watching("one"));
    let app = supervisor.await_pid("app");
    replace(&example, "one/a.conf");
    example.await_lines("seen", 1);

    example.run(&["reload"]).ok();
    example.configure(&watching("two").replace(".conf", "a/b"));
    example.run(&["reload"]).fails(1, &["`suffix` ends a file's name"]);
    assert_eq!(example.run(&["status", "--json"]).json()["extensions"][0]["metrics"], json!({"changes": 1.0}));

    example.configure(&watching("two"));
    let difference = example.run(&["reload", "--json"]).json();
    assert_eq!(difference["changes"], json!([{"action": "change", "kind": "extension", "name": "files"}]));
    await_line(&supervisor, "watching two");
    replace(&example, "one/old.conf");
    replace(&example, "two/new.conf");
    assert_eq!(example.await_lines("seen", 2), ["a.conf", "new.conf"]);
    assert_eq!(supervisor.await_pid("app"), app);
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn errors_in_an_extensions_block_are_placed_and_explained() {
    let example = example();
    let block = |block: &str| example.validate(&format!("{{\nextensions: {{\n{block}}}}}"));
    block("files: {folder: 'a', sufix: 'b'}").fails(1, &["draft.json5:3:", "did you mean `suffix`?"]);
    block("files: {}").fails(1, &["draft.json5:3:", "`folder` is missing"]);
    block("files: {folder: []}").fails(1, &["extensions.files.folder", "expected a string"]);
    block("files: {folder: 'a', suffix: '/'}").fails(1, &["draft.json5:3:", "has no `/`"]);
    block("file: {}").fails(1, &["no extension named `file`", "`files`"]);
    example.validate(&watching("one").replace("\"changed\"", "\"chagned\"")).fails(1, &["chagned", "`changed`"]);
    example.validate(&watching("one").replace("\"app\"", "\"files\"")).fails(1, &["an extension is also named"]);
    assert_eq!(example.validate(&watching("one")).fails(0, &[]).stderr, "");
    example.cli(&["validate", "draft.json5"]).fails(1, &["built with no extension named `files`"]);
}

#[test]
fn the_schema_and_the_graph_know_an_extension() {
    let example = example();
    let schema = example.schema_at("/properties/extensions/properties/files");
    assert_eq!(schema["required"], json!(["folder"]));
    assert_eq!(schema["properties"]["suffix"]["description"], "Only files whose names end in this count.");
    example.configure(&watching("one"));
    let graph = example.run(&["graph", "config.json5"]).ok();
    assert!(graph.contains("files\n└─ react  (each changed)"), "{graph}");
}

#[test]
fn an_extended_program_still_wraps_a_command() {
    assert_eq!(example().run(&["--", "sh", "-c", "echo wrapped; exit 3"]).fails(3, &[]).stdout, "wrapped\n");
}
