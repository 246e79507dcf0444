//! examples/etcd_catalog.rs, and with it a catalog in the place of Consul.

use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use serde_json::{Value, json};

use super::example::{Example, await_status};
use crate::support::{Sandbox, Supervisor, eventually, free_port, http};

/// A server on loopback. It is killed when this is dropped.
struct Etcd {
    port: u16,
    _process: Supervisor,
}

impl Etcd {
    fn start(port: u16) -> Self {
        let [clients, peers] = [port, free_port()].map(|port| format!("http://127.0.0.1:{port}"));
        let sandbox = Sandbox::new();
        let mut command = sandbox.command("etcd");
        command.args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients]);
        command.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
        command.args(["--initial-cluster", &format!("default={peers}")]);
        let process = sandbox.launch(command.args(["--heartbeat-interval", "20", "--election-timeout", "200"]), |_| {});
        eventually("etcd serves", || {
            http(port, "POST", "/v3/kv/range", r#"{"key": "AA=="}"#).is_ok_and(|(status, _)| status == 200)
        });
        Self { port, _process: process }
    }

    fn call(&self, method: &str, request: Value) -> Value {
        serde_json::from_str(&http(self.port, "POST", &format!("/v3/{method}"), &request.to_string()).unwrap().1)
            .unwrap()
    }

    #[track_caller]
    fn await_keys(&self, prefix: &str, count: usize) -> Vec<Value> {
        let range =
            json!({"key": BASE64.encode(format!("{prefix}/")), "range_end": BASE64.encode(format!("{prefix}0"))});
        let mut pairs = Vec::new();
        eventually(&format!("{prefix} has {count} keys"), || {
            pairs = self.call("kv/range", range.clone())["kvs"].as_array().cloned().unwrap_or_default();
            pairs.len() == count
        });
        pairs
    }
}

const HEARTBEAT: &str = "health: {interval: '200ms', ttl: 2}";

fn backend(etcd: u16, checks: &str) -> String {
    format!(
        "{{catalog: {{etcd: {{url: 'http://127.0.0.1:{etcd}'}}}}, jobs: [
            {{name: 'db', exec: 'sleep 600', port: 5432, tags: ['main'], interfaces: ['static:192.0.2.7'], {checks}}},
        ]}}"
    )
}

fn frontend(etcd: u16, tag: &str) -> String {
    format!(
        "{{catalog: {{etcd: {{url: 'http://127.0.0.1:{etcd}/'}}}},
          watches: [{{name: 'db', tag: '{tag}', interval: '50ms'}}],
          jobs: [{{name: 'react', shell: 'echo $PILOTLIGHT_EVENT_DETAIL >> seen',
                  when: {{source: 'watch.db', each: 'changed'}}}}]}}"
    )
}

fn start(config: &str) -> Supervisor {
    Example::new("etcd_catalog").start(config)
}

#[test]
#[ignore = "needs etcd"]
fn a_watch_sees_a_service_come_and_its_lease_lapse_when_it_is_killed() {
    let etcd = Etcd::start(free_port());
    let (mut front, mut picky) = (start(&frontend(etcd.port, "main")), start(&frontend(etcd.port, "spare")));
    let mut back = start(&backend(etcd.port, HEARTBEAT));
    front.await_lines("seen", 1);
    assert_eq!(front.cli(&["instances", "db"]).ok(), "192.0.2.7:5432\n");
    back.kill();
    assert_eq!(front.await_lines("seen", 2), ["1 passing instance", "0 passing instances"]);
    assert_eq!((front.stop(), picky.stop()), (0, 0));
    assert!(!picky.exists("seen"));
}

#[test]
#[ignore = "needs etcd"]
fn heartbeats_renew_one_lease_and_a_revoked_one_is_replaced() {
    let etcd = Etcd::start(free_port());
    let mut back = start(&backend(etcd.port, "health: {interval: '200ms', ttl: 599}"));
    let first = etcd.await_keys("/services/db", 1);
    let lease = json!({"ID": first[0]["lease"]});
    assert_eq!(etcd.call("lease/timetolive", lease.clone())["grantedTTL"], "600");
    // Only renewals can keep its time from running down as that of a later lease does.
    let later = json!({"ID": etcd.call("lease/grant", json!({"TTL": 600}))["ID"]});
    let left = |lease: &Value| etcd.call("lease/timetolive", lease.clone())["TTL"].as_str().unwrap().parse::<u32>();
    eventually("the lease is renewed", || left(&later).unwrap() + 1 < left(&lease).unwrap());
    assert_eq!(etcd.await_keys("/services/db", 1), first);

    etcd.call("lease/revoke", lease);
    assert_ne!(etcd.await_keys("/services/db", 1)[0]["lease"], first[0]["lease"]);
    assert_eq!(back.stop(), 0);
    etcd.await_keys("/services/db", 0);
}

#[test]
#[ignore = "needs etcd"]
fn a_service_is_listed_only_while_it_passes_and_under_the_current_prefix() {
    let etcd = Etcd::start(free_port());
    let config = backend(etcd.port, "checks: [{id: 'fit', ttl: '10m'}]");
    let mut back = start(&config);
    let pid = back.await_pid("db");
    for (verdict, count) in [("pass", 1), ("fail", 0), ("pass", 1)] {
        back.cli(&["check", verdict, "fit"]).ok();
        etcd.await_keys("/services/db", count);
    }
    back.configure(&config.replace("url:", "prefix: '/other', url:"));
    back.cli(&["reload"]).ok();
    etcd.await_keys("/other/db", 1);
    etcd.await_keys("/services/db", 0);
    assert_eq!(back.await_pid("db"), pid);
    assert_eq!(back.stop(), 0);
}

#[test]
#[ignore = "needs etcd"]
fn services_and_watches_recover_when_etcd_returns_empty() {
    let (port, example) = (free_port(), Example::new("etcd_catalog"));
    let etcd = Etcd::start(port);
    let (mut front, mut back) = (example.start(&frontend(port, "")), start(&backend(port, HEARTBEAT)));
    front.await_lines("seen", 1);
    drop(etcd);
    await_status(&front, "/watches/0/error", "etcd: ");
    let etcd = Etcd::start(port);
    etcd.await_keys("/services/db", 1);
    assert_eq!(back.stop(), 0);
    eventually("the watch is empty", || front.lines("seen").last().unwrap() == "0 passing instances");
    assert_eq!(front.stop(), 0);
}

#[test]
fn jobs_run_and_stop_while_a_catalog_is_unreachable() {
    let mut back = start(&backend(free_port(), HEARTBEAT));
    back.await_job("db", "health", "healthy");
    back.await_log("etcd: cannot connect");
    assert_eq!(back.stop(), 0);
}

#[test]
fn errors_in_a_catalogs_block_are_placed_and_explained() {
    let example = Example::new("etcd_catalog");
    example.validate("{catalog: {etcd: {url: 'nowhere'}}}").fails(1, &["catalog.etcd.url", "expected an address"]);
    example.validate("{catalog: {ectd: {}}}").fails(1, &["no extension named `ectd`", "`etcd`"]);
    example
        .validate("{consul: 'localhost:1', catalog: {etcd: {url: 'http://localhost:1'}}}")
        .fails(1, &["only one catalog"]);
    assert_eq!(example.schema_at("/properties/catalog/properties/etcd")["properties"]["url"]["type"], "string");
}
