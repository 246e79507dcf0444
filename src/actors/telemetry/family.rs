//! Builds a Prometheus metric family from plain samples.

use std::collections::BTreeMap;

use prometheus::proto::{self, MetricFamily, MetricType};

pub(super) type Labels = Vec<(&'static str, String)>;

/// A family of counters or gauges. Of samples with the same labels, the first stays.
pub(super) fn family(
    name: &str,
    help: &str,
    kind: MetricType,
    samples: impl IntoIterator<Item = (Labels, f64)>,
) -> MetricFamily {
    let mut distinct = BTreeMap::new();
    for (labels, value) in samples {
        let _ = distinct.entry(labels).or_insert(value);
    }
    let label = |(name, value): (&str, String)| {
        let mut pair = proto::LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value);
        pair
    };
    let metric = |(labels, value): (Labels, f64)| {
        let mut metric = proto::Metric::from_label(labels.into_iter().map(label).collect());
        let (mut counter, mut gauge) = (proto::Counter::default(), proto::Gauge::default());
        counter.set_value(value);
        gauge.set_value(value);
        if kind == MetricType::COUNTER {
            metric.set_counter(counter)
        } else {
            metric.set_gauge(gauge)
        }
        metric
    };
    let mut family = MetricFamily::default();
    family.set_name(name.to_owned());
    family.set_help(help.to_owned());
    family.set_field_type(kind);
    family.set_metric(distinct.into_iter().map(metric).collect());
    family
}
