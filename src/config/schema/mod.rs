//! The JSON Schema of the file, generated from the types that decode it.

use schemars::Schema;
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use serde_json::{Map, Value, json};

use super::blocks::check::{RawCheck, RawHealth};
use super::plugins::{PluginKind, Plugins};
use super::root::RawRoot;

pub(crate) fn generate(plugins: &Plugins) -> Value {
    let mut generator = SchemaSettings::draft07().with_transform(RecursiveTransform(loosen)).into_generator();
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
    let mut schema = generator.into_root_schema_for::<RawRoot>().to_value();
    for (key, blocks) in [("extensions", actors), ("catalog", catalogs)] {
        let property = &mut schema["properties"][key];
        *property = json!({"description": property["description"], "type": "object", "properties": blocks, "additionalProperties": false});
    }
    for block in [RawCheck::BLOCK, RawHealth::BLOCK] {
        if let Some(keys) = schema["definitions"][block]["properties"].as_object_mut() {
            keys.extend(checks.clone());
        }
    }
    schema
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
