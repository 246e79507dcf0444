//! The metrics of the jobs' proxies.

use prometheus::proto::{Bucket, Histogram, MetricFamily, MetricType};

use super::family::{Labels, family};
use crate::actors::ask::ask;
use crate::actors::directory::JobHandle;
use crate::actors::job::DescribeProxy;
use crate::proxy::{LATENCY_BOUNDS, Statistics};

pub(super) async fn families(jobs: &[JobHandle]) -> [MetricFamily; 4] {
    let mut proxies = std::collections::BTreeMap::<Labels, Statistics>::new();
    for job in jobs.iter().filter(|job| job.spec.deploy.is_some()) {
        let statistics = ask(&*job.address, DescribeProxy).await.ok().flatten();
        proxies.extend(statistics.map(|statistics| (vec![("name", job.spec.name.to_string())], statistics)));
    }
    let each =
        |value: fn(&Statistics) -> u64| proxies.iter().map(move |(job, counts)| (job.clone(), value(counts) as f64));
    let requests = proxies.iter().flat_map(|(job, counts)| {
        let sample = |(code, count): (&u16, &u64)| ([&job[..], &[("code", code.to_string())]].concat(), *count as f64);
        counts.requests_by_status.iter().map(sample)
    });
    let timed = || proxies.iter().filter(|(_, counts)| !counts.requests_by_status.is_empty());
    let mut latency = family(
        "pilotlight_proxy_request_duration_seconds",
        "The time from a request's head to its answer's.",
        MetricType::HISTOGRAM,
        timed().map(|(job, _)| (job.clone(), 0.0)),
    );
    for (metric, (_, counts)) in latency.mut_metric().iter_mut().zip(timed()) {
        metric.set_histogram(histogram(counts));
    }
    [
        family(
            "pilotlight_proxy_connections",
            "Clients' open connections.",
            MetricType::GAUGE,
            each(|counts| counts.open_connections),
        ),
        family(
            "pilotlight_proxy_connections_total",
            "Connections accepted.",
            MetricType::COUNTER,
            each(|counts| counts.connections),
        ),
        family(
            "pilotlight_proxy_requests_total",
            "HTTP requests, by their answer's status.",
            MetricType::COUNTER,
            requests,
        ),
        latency,
    ]
}

fn histogram(counts: &Statistics) -> Histogram {
    let (mut histogram, mut so_far) = (Histogram::default(), 0);
    let bucket = |(bound, count): (f64, u64)| {
        let mut bucket = Bucket::default();
        so_far += count;
        bucket.set_upper_bound(bound);
        bucket.set_cumulative_count(so_far);
        bucket
    };
    histogram.set_bucket(LATENCY_BOUNDS.into_iter().zip(counts.latencies).map(bucket).collect());
    histogram.set_sample_count(counts.requests_by_status.values().sum());
    histogram.set_sample_sum(counts.latency_seconds);
    histogram
}
