//! One entry of `watches`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::values::Span;
use crate::catalog::{KeyQuery, Query};
use crate::config::document::Place;
use crate::vocabulary::event::Name;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct WatchSpec {
    pub name: String,
    pub subject: Watched,
    /// The least time between two `changed` events.
    pub interval: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Watched {
    Service(Query),
    Keys(KeyQuery),
}

impl WatchSpec {
    pub fn source(&self) -> Name {
        format!("watch.{}", self.name).into()
    }
}

/// Follows a service's passing instances, or keys in Consul, and emits from `watch.NAME`.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Watch", extend("required" = ["interval"]))]
pub(in crate::config) struct RawWatch {
    /// The service. With `key` or `prefix` it only names the watch, and the default is that.
    name: String,
    /// A key in Consul's store.
    key: String,
    /// The beginning of the keys to follow.
    prefix: String,
    /// The least time between two `changed` events.
    interval: Span,
    /// Counts only instances with this tag.
    tag: String,
    /// The Consul datacenter. The default is the agent's.
    dc: String,
}

impl RawWatch {
    pub fn lower(self, place: Place<'_>) -> Option<WatchSpec> {
        let given = |text: String| Some(text).filter(|text| !text.is_empty());
        let (datacenter, is_prefix) = (given(self.dc), !self.prefix.is_empty());
        if is_prefix && !self.key.is_empty() {
            place.key("prefix").error("give `key` or `prefix`, not both");
        }
        let (name, subject) = match given(self.key).or(given(self.prefix)) {
            Some(typed) => {
                if !self.tag.is_empty() {
                    place.key("tag").error("only a service has tags");
                }
                let path = typed.strip_prefix('/').unwrap_or(&typed).to_owned();
                (given(self.name).unwrap_or(typed), Watched::Keys(KeyQuery { path, is_prefix, datacenter }))
            }
            None => {
                if self.name.trim().is_empty() {
                    place.key("name").error("every watch needs the name of a service, a `key` or a `prefix`");
                } else if self.name.contains([' ', '/']) {
                    place
                        .key("name")
                        .warn_of_value(|| "this is not like the name of a service; for a key, use `key`".to_owned());
                }
                (self.name.clone(), Watched::Service(Query { service: self.name, tag: given(self.tag), datacenter }))
            }
        };
        Some(WatchSpec {
            name,
            subject,
            interval: self.interval.required(place.key("interval"), "a watch needs an `interval`")?,
        })
    }
}
