//! /metrics: the values that jobs submit, and the supervisor's own.

use super::Observed;
use crate::support::{Sandbox, http};

pub const EACH_KIND: &str =
    "{namespace: 'app', subsystem: 'web', name: 'hits', help: 'Hits.\\nA \\\\.', type: 'counter'},
    {name: 'load', help: 'Load.', type: 'gauge'},
    {namespace: 'app', name: 'seconds', help: 'Time.', type: 'histogram'},
    {subsystem: 'db', name: 'rows', help: 'Rows.', type: 'summary'}";

fn put(observed: &Observed, pairs: &[&str]) {
    let flags: Vec<&str> = pairs.iter().flat_map(|pair| ["-putmetric", pair]).collect();
    assert_eq!(observed.cli(&flags).ok(), "");
}

#[test]
fn counters_add_and_gauges_replace_under_exactly_their_names() {
    let observed = Observed::start(EACH_KIND, "");
    put(&observed, &["app_web_hits=2", "app_web_hits=0.5", "load=9", "__load=-1.5"]);
    assert_eq!(observed.samples("app_web_hits"), ["app_web_hits 2.5"]);
    assert_eq!(observed.samples("load"), ["load -1.5"]);
    assert!(observed.page("/metrics").contains("# HELP app_web_hits Hits.\\nA \\\\.\n# TYPE app_web_hits counter\n"));
    observed.stop();
}

#[test]
fn histograms_count_in_buckets_and_summaries_give_quantiles() {
    let observed = Observed::start(EACH_KIND, "");
    assert_eq!(observed.samples("db_rows{")[0], "db_rows{quantile=\"0.5\"} NaN");
    put(&observed, &["app_seconds=0.25", "app__seconds=0.5", "app_seconds=60"]);
    let histogram = observed.samples("app_seconds");
    assert_eq!(
        histogram[4..7],
        [("0.1", 0), ("0.25", 1), ("0.5", 2)]
            .map(|(bound, count)| { format!("app_seconds_bucket{{le=\"{bound}\"}} {count}") })
    );
    assert_eq!(histogram[11..], ["app_seconds_bucket{le=\"+Inf\"} 3", "app_seconds_sum 60.75", "app_seconds_count 3"]);

    for value in (1..=100).rev() {
        assert_eq!(observed.request("POST", "/v3/metric", &format!("{{\"_db_rows\": {value}}}")).0, 200);
    }
    let quantiles =
        [("0.5", 50), ("0.9", 90), ("0.99", 99)].map(|(rank, at)| format!("db_rows{{quantile=\"{rank}\"}} {at}"));
    assert_eq!(observed.samples("db_rows{"), quantiles);
    assert_eq!(observed.samples("db_rows_"), ["db_rows_sum 5050", "db_rows_count 100"]);
    observed.stop();
}

#[test]
fn what_cannot_be_recorded_is_refused_while_the_rest_counts() {
    let observed = Observed::start(EACH_KIND, "");
    let (status, why) =
        observed.request("POST", "/v3/metric", r#"{"laod": 1, "app_web_hits": "3", "db_rows": "many"}"#);
    assert!(status == 400 && why.contains("`laod`") && why.contains("`load`") && why.contains("many"), "{why}");
    observed.cli(&["-putmetric", "app_web_hits=-1"]).fails(1, &["cannot go down"]);
    observed.cli(&["-putmetric", "app_web_hits=NaN"]).fails(1, &["only a gauge"]);
    assert_eq!(observed.samples("app_web_hits"), ["app_web_hits 3"]);
    observed.stop();
}

#[test]
fn neither_values_nor_paths_make_new_series() {
    let observed = Observed::start(EACH_KIND, "");
    let submit = |value: u32| {
        assert_eq!(observed.request("POST", "/v3/metric", &format!("{{\"load\": {value}}}")).0, 200);
        if value.is_multiple_of(100) {
            assert_eq!(observed.request("GET", &format!("/path{value}"), "").0, 404);
            assert_eq!(observed.request("GET", &format!("/v3/jobs/job{value}"), "").0, 404);
        }
    };
    submit(0);
    let lines = observed.samples("").len();
    (1..=10_000).for_each(submit);
    assert_eq!((observed.samples("").len(), observed.samples("load")), (lines, vec!["load 10000".to_owned()]));
    observed.await_sample("containerpilot_control_http_requests{code=\"200\",path=\"/v3/metric\"} 10001");
    observed.stop();
}

#[test]
fn values_outlast_a_reload() {
    let observed = Observed::start(EACH_KIND, "jobs: [{name: 'app', exec: 'sleep 600'}]");
    let pid = observed.await_pid("app");
    put(&observed, &["app_web_hits=7"]);
    observed.cli(&["-reload"]).ok();
    observed.await_new_pid("app", pid);
    assert_eq!(observed.samples("app_web_hits"), ["app_web_hits 7"]);
    observed.stop();
}

pub const BUSY: &str = r#"watches: [{name: 'web', interval: '50ms'}], jobs: [
    {name: 'web', exec: 'sleep 600', port: 80, health: {exec: 'true', interval: '100ms', timeout: 30, ttl: 600}},
    {name: 'crash', shell: 'exit 3', restarts: 2},
    {name: 'odd "\\ name', exec: 'true'}]"#;

#[test]
fn the_supervisors_own_metrics_tell_of_events_watches_and_jobs() {
    let observed = Observed::start("", BUSY);
    for sample in [
        r#"containerpilot_events{code="Startup",source="global"} 1"#,
        r#"containerpilot_events{code="ExitFailed",source="crash"} 3"#,
        r#"containerpilot_events{code="ExitSuccess",source="odd \"\\ name"} 1"#,
        r#"containerpilot_events{code="StatusHealthy",source="watch.web"} 1"#,
        r#"containerpilot_events{code="StatusChanged",source="watch.web"} 1"#,
        r#"containerpilot_watch_instances{service="web"} 1"#,
        r#"containerpilot_control_http_requests{code="200",path="/v3/ping"} 1"#,
        r#"pilotlight_job_state{name="web",state="running"} 1"#,
        r#"pilotlight_job_healthy{name="web"} 1"#,
        r#"pilotlight_job_restarts_total{name="crash"} 2"#,
        r#"pilotlight_job_exit_code{name="crash"} 3"#,
        r#"pilotlight_check_passing{check="service:web"} 1"#,
    ] {
        observed.await_sample(sample);
    }
    let latency = observed.samples("pilotlight_check_latency_seconds{check=\"service:web\"}").remove(0);
    assert!(latency.rsplit(' ').next().unwrap().parse::<f64>().unwrap() > 0.0);
    observed.stop();
}

#[test]
fn the_port_only_reads() {
    let observed = Observed::start("", "");
    for (method, path, status) in [
        ("POST", "/metrics", 405),
        ("PUT", "/status", 405),
        ("POST", "/v3/reload", 404),
        ("PUT", "/v1/agent/check/register", 404),
        ("GET", "/metrics?name=x", 200),
    ] {
        assert_eq!(http(observed.port, method, path, "").unwrap().0, status, "{method} {path}");
    }
    assert_eq!(http(observed.port, "HEAD", "/status", "").unwrap(), (200, String::new()));
    observed.stop();
}

#[test]
fn a_metric_that_could_not_be_exposed_is_refused_at_load() {
    let sandbox = Sandbox::new();
    for (metrics, error) in [
        ("{name: 'a-b', type: 'gauge'}", "cannot name a metric"),
        ("{name: '1st', type: 'gauge'}", "cannot name a metric"),
        ("{namespace: 'containerpilot', name: 'events', type: 'counter'}", "reserved"),
        ("{name: 'a', type: 'meter'}", "meter"),
        ("{name: 'a_count', type: 'gauge'}, {name: 'a', type: 'summary'}", "`a_count` is also a series of `a`"),
    ] {
        sandbox.configure(&format!("{{telemetry: {{metrics: [{metrics}]}}}}"));
        sandbox.cli(&["validate", "config.json5"]).fails(1, &[error]);
    }
}
