//! One entry of `watches`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::document::Place;
use super::values::Span;
use crate::catalog::Query;
use crate::event::Name;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct WatchSpec {
    pub query: Query,
    /// The least time between two `changed` events.
    pub interval: Duration,
}

impl WatchSpec {
    pub fn source(&self) -> Name {
        format!("watch.{}", self.query.service).into()
    }
}

/// Follows a service's passing instances, and emits from `watch.NAME`.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Watch", extend("required" = ["name", "interval"]))]
pub(super) struct RawWatch {
    /// The service.
    name: String,
    /// The least time between two `changed` events.
    interval: Span,
    /// Counts only instances with this tag.
    tag: String,
    /// The Consul datacenter. The default is the agent's.
    dc: String,
}

impl RawWatch {
    pub fn lower(self, place: Place<'_>) -> Option<WatchSpec> {
        if self.name.trim().is_empty() {
            place.key("name").error("every watch needs the name of a service");
        }
        let interval = self.interval.required(place.key("interval"), "a watch needs an `interval`")?;
        let given = |text: String| Some(text).filter(|text| !text.is_empty());
        Some(WatchSpec {
            query: Query { service: self.name, tag: given(self.tag), datacenter: given(self.dc) },
            interval,
        })
    }
}
