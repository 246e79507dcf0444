//! /status, in ContainerPilot's shape.

use serde_json::{Value, json};

use super::Observed;
use crate::support::{Sandbox, eventually, free_port, http};

fn status(observed: &Observed) -> Value {
    serde_json::from_str(&observed.page("/status")).unwrap()
}

#[test]
fn status_lists_jobs_services_and_watches() {
    let observed = Observed::start(
        "",
        "watches: [{name: 'db', interval: 1}], jobs: [{name: 'plain', exec: 'sleep 600'},
            {name: 'sick', exec: 'sleep 600', health: {exec: 'false', interval: '100ms'}},
            {name: 'web', exec: 'sleep 600', port: 80, interfaces: ['static:10.1.2.3'], health: {interval: '100ms'}}]",
    );
    let expected = |[plain, sick, well]: [&str; 3]| {
        json!({
            "Version": env!("CARGO_PKG_VERSION"),
            "Jobs": [{"Name": "plain", "Status": plain}, {"Name": "sick", "Status": sick}],
            "Services": [
                {"Name": "web", "Address": "10.1.2.3", "Port": 80, "Status": well},
                {"Name": "containerpilot", "Address": "127.0.0.1", "Port": observed.port, "Status": well},
            ],
            "Watches": ["db"],
        })
    };
    let usual = expected(["unknown", "unhealthy", "healthy"]);
    eventually("the checks have run", || status(&observed) == usual);
    observed.cli(&["-maintenance", "enable"]).ok();
    assert_eq!(status(&observed), expected(["maintenance"; 3]));
    observed.cli(&["-maintenance", "disable"]).ok();
    eventually("the checks have run again", || status(&observed) == usual);
    observed.stop();
}

#[test]
fn telemetry_keeps_the_supervisor_alive_after_its_last_job() {
    let observed = Observed::start("", "jobs: [{name: 'once', exec: 'true'}]");
    observed.await_sample("containerpilot_events{code=\"Stopped\",source=\"once\"} 1");
    assert_eq!(status(&observed)["Jobs"], json!([{"Name": "once", "Status": "unknown"}]));
    observed.cli(&["-ping"]).ok();
    observed.stop();
}

#[test]
fn a_port_that_is_taken_is_an_error_before_any_job_runs() {
    let (sandbox, port) = (Sandbox::new(), free_port());
    let _taken = std::net::TcpListener::bind(("127.0.0.1", port)).unwrap();
    let mut supervisor = sandbox.start(&format!(
        "{{telemetry: {{port: {port}, interfaces: ['static:127.0.0.1']}}, jobs: [{{name: 'job', exec: 'touch ran'}}]}}"
    ));
    assert_eq!(supervisor.wait(), 1);
    assert!(supervisor.log().contains(&format!("telemetry.port: cannot listen on 127.0.0.1:{port}")));
    assert!(!sandbox.exists("ran"));
}

#[test]
fn silent_clients_do_not_keep_a_scrape_out() {
    let observed = Observed::start("", "");
    let _silent: Vec<_> =
        (0..300).map(|_| std::net::TcpStream::connect(("127.0.0.1", observed.port)).unwrap()).collect();
    assert_eq!(http(observed.port, "GET", "/metrics", "").unwrap().0, 200);
    observed.stop();
}
