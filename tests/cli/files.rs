//! `graph` and `schema`, which need no supervisor.

use insta::assert_snapshot;
use serde_json::{Value, json};

use super::console::replace;
use crate::support::*;

const SYSTEM: &str = "{
    watches: [{name: 'cache', interval: 5}],
    jobs: [
        {name: 'setup', exec: 'true'},
        {name: 'database', exec: 'true', health: {exec: 'true', interval: 1, ttl: 5}},
        {name: 'web', exec: 'true', dependsOn: {setup: 'exitSuccess', database: 'healthy'}},
        {name: 'alert', exec: 'true', when: {source: 'web', each: 'exitFailed'}},
        {name: 'render', exec: 'true', when: {source: 'watch.cache', each: 'changed'}},
        {name: 'backup', exec: 'true', when: {interval: '1h'}},
        {name: 'rotate', exec: 'true', when: {source: 'SIGHUP'}},
        {name: 'farewell', exec: 'true', when: {once: 'shutdown'}},
    ],
}";

fn graph(config: &str, flags: &[&str]) -> Ran {
    let sandbox = Sandbox::new();
    sandbox.configure(config);
    sandbox.cli(&[&["graph", "config.json5"], flags].concat())
}

#[test]
fn graph_draws_what_starts_what_in_each_format() {
    assert_snapshot!("tree", graph(SYSTEM, &[]).ok());
    assert_snapshot!("mermaid", graph(SYSTEM, &["--format", "mermaid"]).ok());
    assert_snapshot!("dot", graph(SYSTEM, &["--format", "dot"]).ok());
    let edges = graph(SYSTEM, &["--json"]).json()["edges"].take();
    assert!(edges.as_array().unwrap().contains(&json!({"from": "web", "to": "alert", "label": "each exitFailed"})));
}

#[test]
fn a_name_cannot_break_out_of_its_label() {
    let named = |name: &str| format!("{{jobs: [{{name: {}, exec: 'true'}}]}}", json!(name));
    let odd = named("a\\\"]; b --> <c>|`d`\n\x1b[2J\\");
    for (format, label) in [("mermaid", r#""[\w #;-]*""#), ("dot", r#""([^"\\\n]|\\.)*""#)] {
        let frame = |config| replace(&graph(config, &["--format", format]).ok(), label, "LABEL");
        assert_eq!(frame(&odd), frame(&named("plain")));
    }
    let tree = graph(&odd, &[]).ok();
    assert!(tree.lines().count() == 2 && !tree.contains('\x1b'), "{tree:?}");
}

#[test]
fn a_long_chain_is_drawn_whole_within_the_margin() {
    let link = |n| format!("{{name: 'j{n}', exec: 'true', dependsOn: {{j{}: 'started'}}}},", n - 1);
    let tree =
        graph(&format!("{{jobs: [{{name: 'j0', exec: 'true'}}, {}]}}", (1..500).map(link).collect::<String>()), &[])
            .ok();
    assert_eq!(tree.matches("└─").count(), 500);
    assert!(tree.lines().all(|line| line.chars().count() <= 80));
}

#[test]
fn graph_of_a_bad_file_is_its_error() {
    graph("{jobs: [{name: 'a', exce: 'true'}]}", &[]).fails(1, &["config.json5", "did you mean `exec`"]);
}

/// Each object in the schema.
fn objects(value: &Value) -> Vec<&Value> {
    match value {
        Value::Object(entries) => entries.values().flat_map(objects).chain([value]).collect(),
        Value::Array(items) => items.iter().flat_map(objects).collect(),
        _ => Vec::new(),
    }
}

#[test]
fn the_schema_describes_every_key_and_each_reference_resolves() {
    let schema = Sandbox::new().cli(&["schema"]).json();
    let all = objects(&schema);
    let keys: Vec<_> = all.iter().filter_map(|object| object["properties"].as_object()).flatten().collect();
    assert!(keys.len() > 100);
    let bare = keys.iter().filter(|(_, key)| key["description"].as_str().is_none_or(str::is_empty));
    assert_eq!(bare.map(|(name, _)| name.as_str()).collect::<Vec<_>>(), [""; 0]);
    for reference in all.iter().filter_map(|object| object["$ref"].as_str()) {
        assert!(schema.pointer(&reference[1..]).is_some(), "{reference}");
    }
}

#[test]
fn the_schema_lets_an_editor_flag_an_unknown_key_and_a_missing_name() {
    let schema = Sandbox::new().cli(&["schema", "--json"]).json();
    let job = &schema["definitions"]["Job"];
    assert_eq!(
        json!([schema["additionalProperties"], job["additionalProperties"], job["required"]]),
        json!([false, false, ["name"]])
    );
}
