//! The blocks that other crates add to the file. What a block builds is opaque at this level.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;

use super::document::Place;
use crate::system::text::suggestion;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PluginKind {
    Actor,
    Check,
    Catalog,
}

type Built = Arc<dyn Any + Send + Sync>;
type Builder = dyn Fn(Place<'_>) -> Option<Built> + Send + Sync;

/// A registered kind of block.
#[derive(Clone)]
pub(crate) struct PluginType {
    pub(super) kind: PluginKind,
    pub(super) name: &'static str,
    events: &'static [&'static str],
    pub(super) schema: fn(&mut SchemaGenerator) -> Schema,
    build: Arc<Builder>,
}

impl PluginType {
    /// `build` validates a decoded block and turns it into what `Plugin::built` later returns.
    pub fn new<Block, Product>(
        kind: PluginKind,
        name: &'static str,
        events: &'static [&'static str],
        build: impl Fn(Block) -> Result<Product, String> + Send + Sync + 'static,
    ) -> Self
    where
        Block: DeserializeOwned + JsonSchema + 'static,
        Product: Any + Send + Sync,
    {
        let build = move |place: Place<'_>| Some(Arc::new(place.check(build(place.decode()?))?) as Built);
        Self { kind, name, events, schema: SchemaGenerator::subschema_for::<Block>, build: Arc::new(build) }
    }
}

/// A validated block. Two are equal when they were written alike.
#[derive(Clone)]
pub(crate) struct Plugin {
    pub name: &'static str,
    pub events: &'static [&'static str],
    written: serde_json::Value,
    built: Built,
}

impl Plugin {
    pub fn built<Product: Any>(&self) -> Option<&Product> {
        self.built.downcast_ref()
    }
}

impl PartialEq for Plugin {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.written == other.written
    }
}

impl fmt::Debug for Plugin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Plugins(Vec<PluginType>);

impl Plugins {
    /// Of two with one kind and name, the later stays.
    pub fn register(&mut self, plugin: PluginType) {
        self.0.retain(|known| (known.kind, known.name) != (plugin.kind, plugin.name));
        self.0.push(plugin);
    }

    pub(super) fn of_kind(&self, kind: PluginKind) -> impl Iterator<Item = &PluginType> {
        self.0.iter().filter(move |plugin| plugin.kind == kind)
    }

    pub(super) fn names(&self, kind: PluginKind) -> impl Iterator<Item = &'static str> {
        self.of_kind(kind).map(|plugin| plugin.name)
    }

    pub(super) fn events_of(&self, source: &str) -> &'static [&'static str] {
        self.of_kind(PluginKind::Actor).find(|plugin| plugin.name == source).map_or(&[], |plugin| plugin.events)
    }

    pub(super) fn build(&self, kind: PluginKind, name: &str, place: Place<'_>) -> Option<Plugin> {
        let found = self.of_kind(kind).find(|plugin| plugin.name == name);
        let unknown =
            || format!("this program was built with no extension named `{name}`{}", suggestion(name, self.names(kind)));
        let plugin = place.check(found.ok_or_else(unknown))?;
        let built = (plugin.build)(place)?;
        Some(Plugin { name: plugin.name, events: plugin.events, written: place.to_json(), built })
    }
}
