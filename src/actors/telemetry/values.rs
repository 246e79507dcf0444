//! The metrics that the configuration declares, and the values submitted for them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use prometheus::proto::{self, MetricFamily, MetricType};

use super::family::family;
use crate::config::blocks::telemetry::{MetricKind, MetricSpec};

const QUANTILES: [f64; 3] = [0.5, 0.9, 0.99];
const SUMMARY_AGE: Duration = Duration::from_secs(600);
const SUMMARY_SAMPLES: usize = 10_000;

pub(super) struct Declared {
    pub spec: MetricSpec,
    /// The value of a counter or a gauge, or the sum of the observations of a histogram or a summary.
    total: f64,
    count: u64,
    /// Cumulative, by the default bounds of Prometheus.
    buckets: [u64; prometheus::DEFAULT_BUCKETS.len()],
    samples: VecDeque<(Instant, f64)>,
}

impl Declared {
    pub fn new(spec: MetricSpec) -> Self {
        Self { spec, total: 0.0, count: 0, buckets: Default::default(), samples: VecDeque::new() }
    }

    pub fn record(&mut self, value: f64, now: Instant) -> Result<(), &'static str> {
        match self.spec.kind {
            MetricKind::Gauge => self.total = 0.0,
            _ if !value.is_finite() => return Err("only a gauge can be infinite or NaN"),
            MetricKind::Counter if value < 0.0 => return Err("a counter cannot go down"),
            MetricKind::Counter => {}
            MetricKind::Histogram => {
                for (count, _) in
                    self.buckets.iter_mut().zip(prometheus::DEFAULT_BUCKETS).filter(|(_, bound)| value <= **bound)
                {
                    *count += 1;
                }
            }
            MetricKind::Summary => {
                if self.samples.len() == SUMMARY_SAMPLES {
                    self.samples.pop_front();
                }
                self.samples.push_back((now, value));
            }
        }
        self.total += value;
        self.count += 1;
        Ok(())
    }

    pub fn family(&self, now: Instant) -> MetricFamily {
        let (name, help) = (&self.spec.name, &self.spec.help);
        let mut metric = proto::Metric::default();
        let kind = match self.spec.kind {
            MetricKind::Counter => return family(name, help, MetricType::COUNTER, [(vec![], self.total)]),
            MetricKind::Gauge => return family(name, help, MetricType::GAUGE, [(vec![], self.total)]),
            MetricKind::Histogram => {
                metric.set_histogram(self.histogram());
                MetricType::HISTOGRAM
            }
            MetricKind::Summary => {
                metric.set_summary(self.summary(now));
                MetricType::SUMMARY
            }
        };
        let mut family = family(name, help, kind, []);
        family.set_metric(vec![metric]);
        family
    }

    fn histogram(&self) -> proto::Histogram {
        let bucket = |(count, bound): (&u64, &f64)| {
            let mut bucket = proto::Bucket::default();
            bucket.set_cumulative_count(*count);
            bucket.set_upper_bound(*bound);
            bucket
        };
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(self.buckets.iter().zip(prometheus::DEFAULT_BUCKETS).map(bucket).collect());
        histogram.set_sample_count(self.count);
        histogram.set_sample_sum(self.total);
        histogram
    }

    fn summary(&self, now: Instant) -> proto::Summary {
        let mut recent: Vec<f64> =
            self.samples.iter().filter(|(at, _)| now - *at < SUMMARY_AGE).map(|(_, value)| *value).collect();
        recent.sort_by(f64::total_cmp);
        let quantile = |rank: f64| {
            let mut quantile = proto::Quantile::default();
            quantile.set_quantile(rank);
            quantile.set_value(
                recent
                    .get(((rank * recent.len() as f64).ceil() as usize).saturating_sub(1))
                    .copied()
                    .unwrap_or(f64::NAN),
            );
            quantile
        };
        let mut summary = proto::Summary::default();
        summary.set_quantile(QUANTILES.map(quantile).into());
        summary.set_sample_count(self.count);
        summary.set_sample_sum(self.total);
        summary
    }
}
