//! The `telemetry` block.

use schemars::JsonSchema;
use serde::Deserialize;

use super::interfaces::Interface;
use crate::config::document::Place;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TelemetrySpec {
    pub port: u16,
    pub interfaces: Vec<Interface>,
    pub tags: Vec<String>,
    pub metrics: Vec<MetricSpec>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct MetricSpec {
    pub name: String,
    /// The name as ContainerPilot's `-putmetric` spells it: all three parts joined by `_`, even empty ones.
    pub legacy_name: String,
    pub help: String,
    pub kind: MetricKind,
}

/// What a submitted value does to a metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum MetricKind {
    /// It is added.
    Counter,
    /// It replaces the last one.
    Gauge,
    /// It is counted in buckets.
    Histogram,
    /// It enters the quantiles of the last ten minutes.
    Summary,
}

/// Serves /metrics and /status, and registers as the service `containerpilot`.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Telemetry")]
pub(in crate::config) struct RawTelemetry {
    /// The port. The default is 9090.
    port: u16,
    /// Where to look for the address to listen on and advertise.
    interfaces: Vec<Interface>,
    /// The service's tags.
    tags: Vec<String>,
    /// Metrics that jobs may submit values for.
    metrics: Vec<RawMetric>,
}

/// A metric, whose name is its non-empty parts joined by `_`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Metric")]
struct RawMetric {
    /// The first part of the name.
    #[serde(default)]
    namespace: String,
    /// The second part of the name.
    #[serde(default)]
    subsystem: String,
    /// The last part of the name.
    name: String,
    /// A description for people.
    #[serde(default)]
    help: String,
    /// What a submitted value does.
    #[serde(rename = "type")]
    kind: MetricKind,
}

/// The names of ContainerPilot's own metrics. Ours begin with `pilotlight_`.
const BUILT_IN: [&str; 3] =
    ["containerpilot_events", "containerpilot_watch_instances", "containerpilot_control_http_requests"];

pub(in crate::config) fn join_name(parts: [&str; 3]) -> String {
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("_")
}

impl RawTelemetry {
    pub fn lower(self, place: Place<'_>) -> TelemetrySpec {
        let mut metrics: Vec<MetricSpec> = Vec::new();
        let mut positions = std::collections::HashMap::new();
        for (raw, place) in self.metrics.into_iter().zip(place.key("metrics").items()) {
            let parts = [&*raw.namespace, &raw.subsystem, &raw.name];
            let name = join_name(parts);
            let allowed = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == ':';
            if raw.name.is_empty() || !name.chars().all(allowed) || name.starts_with(|c: char| c.is_ascii_digit()) {
                place
                    .key("name")
                    .error(format!("{name:?} cannot name a metric: use letters, digits and `_`, and no digit first"));
            } else if BUILT_IN.contains(&&*name) || name.starts_with("pilotlight_") {
                place.key("name").error(format!("`{name}` is reserved for the supervisor's own metrics"));
            }
            let help = if raw.help.is_empty() { name.clone() } else { raw.help };
            let metric = MetricSpec { name: name.clone(), legacy_name: parts.join("_"), help, kind: raw.kind };
            let position = *positions.entry(name).or_insert(metrics.len());
            match metrics.get_mut(position) {
                Some(earlier) => {
                    place.warn(|| format!("an earlier metric is also named `{}`; the last one counts", metric.name));
                    *earlier = metric;
                }
                None => metrics.push(metric),
            }
        }
        for metric in metrics.iter().filter(|metric| matches!(metric.kind, MetricKind::Histogram | MetricKind::Summary))
        {
            let series = ["sum", "count"].into_iter().chain((metric.kind == MetricKind::Histogram).then_some("bucket"));
            for name in series.map(|end| format!("{}_{end}", metric.name)).filter(|name| positions.contains_key(name)) {
                place
                    .key("metrics")
                    .error(format!("`{name}` is also a series of `{}`; rename one of them", metric.name));
            }
        }
        TelemetrySpec {
            port: if self.port == 0 { 9090 } else { self.port },
            interfaces: self.interfaces,
            tags: self.tags,
            metrics,
        }
    }
}
