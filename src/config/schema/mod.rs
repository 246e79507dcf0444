//! The JSON Schema of the file.
//!
//! The built-in part is generated from the types that decode it, but ahead of time, since the code that does so would
//! add 350 KB to the binary. A test keeps `built_in.json` equal to what the types give. Plugins' blocks are added here.

use std::collections::HashMap;

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{Schema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::blocks::check::{RawCheck, RawHealth};
use super::plugins::{PluginKind, Plugins};

const BUILT_IN: &str = include_str!("built_in.json");

fn generator() -> SchemaGenerator {
    SchemaSettings::draft07().with_transform(RecursiveTransform(loosen)).into_generator()
}

pub(crate) fn generate(plugins: &Plugins) -> Value {
    let mut generator = generator();
    let [actors, catalogs, checks] = [PluginKind::Actor, PluginKind::Catalog, PluginKind::Check].map(|kind| {
        let blocks = plugins.of_kind(kind).map(|plugin| {
            let mut block = (plugin.schema)(&mut generator);
            block
                .ensure_object()
                .entry("description")
                .or_insert_with(|| format!("The settings of `{}`.", plugin.name).into());
            (plugin.name.to_owned(), block.to_value())
        });
        blocks.collect::<Map<_, _>>()
    });
    let mut schema: Value = serde_json::from_str(BUILT_IN).unwrap_or_default();
    let mut definitions = generator.take_definitions(true);
    let built_in = if let Value::Object(all) = schema["definitions"].take() { all } else { Map::new() };
    // A plugin's type may have the name of one of ours, which then needs another.
    let is_taken = |name: &str| definitions.contains_key(name) || built_in.contains_key(name);
    let clashes = built_in.iter().filter(|(name, ours)| definitions.get(*name).is_some_and(|theirs| theirs != *ours));
    let free_name = |name| (2..).map(|number| format!("{name}{number}")).find(|name| !is_taken(name));
    let renamed: HashMap<String, String> =
        clashes.filter_map(|(name, _)| Some((name.clone(), free_name(name.clone())?))).collect();
    rename_references(&mut schema, &renamed);
    for (name, mut definition) in built_in {
        rename_references(&mut definition, &renamed);
        if let (RawCheck::BLOCK | RawHealth::BLOCK, Some(Value::Object(keys))) =
            (&*name, definition.get_mut("properties"))
        {
            keys.extend(checks.clone());
        }
        definitions.insert(renamed.get(&name).cloned().unwrap_or(name), definition);
    }
    schema["definitions"] = definitions.into();
    for (key, blocks) in [("extensions", actors), ("catalog", catalogs)] {
        let property = &mut schema["properties"][key];
        *property = json!({"description": property["description"], "type": "object", "properties": blocks, "additionalProperties": false});
    }
    schema
}

fn rename_references(value: &mut Value, renamed: &HashMap<String, String>) {
    const PREFIX: &str = "#/definitions/";
    match value {
        Value::String(text) => {
            if let Some(name) = text.strip_prefix(PREFIX).and_then(|name| renamed.get(name)) {
                *text = format!("{PREFIX}{name}");
            }
        }
        Value::Array(items) => items.iter_mut().for_each(|item| rename_references(item, renamed)),
        Value::Object(entries) => entries.values_mut().for_each(|entry| rename_references(entry, renamed)),
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}

/// Makes the schema accept what the decoder does: scalars as strings, and one value for a list.
fn loosen(schema: &mut Schema) {
    // The decoder's defaults are placeholders, and the descriptions give the real ones.
    schema.remove("default");
    schema.remove("format");
    let Some(declared) = schema.get("type") else { return };
    let mut types = declared.as_array().cloned().unwrap_or_else(|| vec![declared.clone()]);
    let has = |types: &[Value], name: &str| types.iter().any(|declared| declared == name);
    if (has(&types, "integer") || has(&types, "boolean")) && !has(&types, "string") {
        types.push("string".into());
        schema.insert("type".to_owned(), types.into());
    } else if let Some(item) = schema.get("items").filter(|item| item.is_object()).cloned() {
        // The transform goes on into `anyOf`, where `additionalItems` marks the list as done.
        if schema.get("additionalItems").is_none() {
            schema.remove("type");
            schema.remove("items");
            let item = if item["type"] == "string" { json!({"type": ["string", "number", "boolean"]}) } else { item };
            schema.insert("anyOf".to_owned(), json!([{"type": "array", "items": item, "additionalItems": true}, item]));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::PluginType;
    use crate::config::root::RawRoot;

    #[test]
    fn the_stored_schema_is_what_the_types_give() {
        let generated = format!("{:#}\n", generator().into_root_schema_for::<RawRoot>().to_value());
        if std::env::var_os("UPDATE_SCHEMA").is_some() {
            let path = concat!(env!("CARGO_MANIFEST_DIR"), "/src/config/schema/built_in.json");
            std::fs::write(path, &generated).unwrap();
        }
        assert!(
            generated == BUILT_IN,
            "built_in.json was out of date. With UPDATE_SCHEMA=1 this test writes it, and then passes at the next run"
        );
    }

    #[test]
    fn a_plugins_type_may_have_the_name_of_a_built_in_one() {
        #[derive(serde::Deserialize, schemars::JsonSchema)]
        struct Check {
            queue: String,
        }
        let mut plugins = Plugins::default();
        plugins.register(PluginType::new(PluginKind::Check, "depth", &[], |check: Check| Ok(check.queue)));
        let schema = generate(&plugins);
        let follow = |block: &Value| schema.pointer(&block["$ref"].as_str().unwrap()[1..]).unwrap();
        let ours = follow(&schema["definitions"]["Job"]["properties"]["checks"]["anyOf"][1]);
        assert!(ours["properties"]["interval"].is_object(), "{ours}");
        assert_eq!(follow(&ours["properties"]["depth"])["required"], json!(["queue"]));
    }
}
