//! What Prometheus itself makes of /metrics.

use std::fs::File;

use serde_json::{Value, json};

use super::Observed;
use super::metrics::{BUSY, EACH_KIND};
use crate::support::{Ran, Sandbox, eventually, free_port, http};

fn busy() -> Observed {
    let observed = Observed::start(EACH_KIND, BUSY);
    observed.cli(&["-putmetric", "app_web_hits=7", "-putmetric", "app_seconds=0.2", "-putmetric", "load=-Inf"]).ok();
    observed.await_sample("containerpilot_watch_instances{service=\"web\"} 1");
    observed.await_sample("pilotlight_job_exit_code{name=\"crash\"} 3");
    observed
}

#[test]
#[ignore = "needs promtool"]
fn promtool_objects_only_to_the_names_that_must_stay_as_they_are() {
    let observed = busy();
    let page = File::open(observed.write("page", observed.page("/metrics"))).unwrap();
    let ran = Ran::of(observed.command("promtool").args(["check", "metrics"]).stdin(page));
    let kept = ["app_web_hits", "containerpilot_control_http_requests", "containerpilot_events"];
    let expected = kept.map(|name| format!("{name} counter metrics should have \"_total\" suffix"));
    assert_eq!(ran.stderr.lines().collect::<Vec<_>>(), expected, "{ran:?}");
    observed.stop();
}

#[test]
#[ignore = "needs prometheus"]
fn prometheus_scrapes_every_kind_of_metric() {
    let (observed, sandbox, port) = (busy(), Sandbox::new(), free_port());
    let targets = json!([{"targets": [format!("127.0.0.1:{}", observed.port)]}]);
    let scrape = json!({"job_name": "pilotlight", "scrape_interval": "1s", "static_configs": targets});
    sandbox.write("prometheus.yml", json!({"scrape_configs": [scrape]}).to_string());
    let flags =
        ["--config.file=prometheus.yml", "--storage.tsdb.path=data", &format!("--web.listen-address=127.0.0.1:{port}")];
    let mut prometheus = sandbox.launch(sandbox.command("prometheus").args(flags), |_| {});

    for (query, expected) in [
        ("up", "1"),
        ("app_web_hits", "7"),
        ("load", "-Inf"),
        ("app_seconds_bucket{le='0.25'}", "1"),
        ("db_rows{quantile='0.5'}", "NaN"),
        ("containerpilot_watch_instances{service='web'}", "1"),
        ("pilotlight_job_exit_code{job='pilotlight',name='crash'}", "3"),
        (r#"pilotlight_job_exit_code{name='odd "\\ name'}"#, "0"),
    ] {
        let path =
            format!("/api/v1/query?query={}", form_urlencoded::byte_serialize(query.as_bytes()).collect::<String>());
        eventually(&format!("{query} is {expected}"), || {
            let answer =
                http(port, "GET", &path, "").ok().and_then(|(_, body)| serde_json::from_str::<Value>(&body).ok());
            answer.is_some_and(|answer| answer["data"]["result"][0]["value"][1] == expected)
        });
    }
    prometheus.stop();
    observed.stop();
}
