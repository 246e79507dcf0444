//! Which definitions load, and what is said of those that do not.

use super::observe::{app_with, assert_refused, beside_app};
use crate::support::{Sandbox, start};

#[test]
#[ignore = "needs ../shared"]
fn every_example_of_consuls_reference_loads_as_written() {
    let reference = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/reference/consul-checks.txt");
    let reference = std::fs::read_to_string(reference).unwrap();
    let examples: Vec<&str> = reference.split("\n{\n").skip(1).map(|rest| rest.split("\n}").next().unwrap()).collect();
    assert_eq!(examples.len(), 10);
    for example in examples {
        // The last one ends its list with an ellipsis, which stands for more checks.
        let example = format!("{{\n{}\n}}", example.replace("    ...\n", ""));
        let sandbox = Sandbox::new();
        sandbox.write("checks.d/example.json", &example);
        sandbox.cli(&["validate", "checks.d/example.json"]).ok();
        sandbox.configure(&beside_app(""));
        sandbox.cli(&["validate", "config.json5", "--config-dir", "checks.d"]).ok();
    }
}

#[test]
fn an_id_defaults_to_the_name_or_is_generated_and_the_last_of_two_wins() {
    let mut supervisor = start(
        "{jobs: [{name: 'app', exec: 'sleep 600', checks: [{ttl: '10m'}, {ttl: '10m'}]}],
          checks: [{name: 'disk', notes: 'earlier', ttl: '10m'}, {id: 'disk', notes: 'later', ttl: '10m'}]}",
    )
    .running();
    supervisor.await_log("the last one counts");
    let checks = supervisor.checks();
    assert_eq!(Vec::from_iter(checks.as_object().unwrap().keys()), ["disk", "service:app:1", "service:app:2"]);
    assert_eq!(checks["disk"]["Notes"], "later");
    supervisor.stop();
}

#[test]
fn a_check_that_cannot_work_is_refused_with_the_reason() {
    for (check, reason) in [
        ("ttl: '1m', tcp: ':80'", "one kind"),
        ("interval: '1s'", "needs one of"),
        ("tcp: ':80'", "needs an `interval`"),
        ("tcp: 'localhost', interval: '1s'", "host:port"),
        ("grpc: 'localhost/service', interval: '1s'", "host:port"),
        ("http: 'localhost:80/health', interval: '1s'", "expected an address"),
        ("http: 'http://localhost:99999/', interval: '1s'", "expected an address"),
        ("http: 'http://localhost:80a/', interval: '1s'", "expected an address"),
        ("http: 'http://localhost/', header: {'a b': ['c']}, interval: '1s'", "HTTP header"),
        ("docker_container_id: 'box', interval: '1s'", "`args` or `script`"),
        ("ttl: '-1s'", "ttl"),
        ("ttl: '1m', status: 'fine'", "passing"),
        ("ttl: '1m', intervall: '1s'", "interval"),
        ("notify: true", "job's `checks`"),
        ("ttl: '1m', check_restart: {limit: 1}", "service_id"),
    ] {
        assert_refused(&beside_app(&format!("{{id: 'c', {check}}}")), &[reason]);
    }
}

#[test]
fn an_http_address_needs_no_port_and_may_be_ipv6() {
    let sandbox = Sandbox::new();
    for address in ["http://localhost", "https://me:1@localhost/a:b", "http://[::1]/", "http://[::1]:8080?x"] {
        sandbox.configure(&beside_app(&format!("{{id: 'c', http: '{address}', interval: '1s'}}")));
        sandbox.cli(&["validate", "config.json5"]).ok();
    }
}

#[test]
fn a_cycle_of_aliases_is_refused() {
    assert_refused(
        "{jobs: [{name: 'a', exec: 'true', checks: [{alias_service: 'b'}]}, {name: 'b', exec: 'true'}],
          check: {id: 'c', service_id: 'b', alias_service: 'a'}}",
        &["a -> b -> a"],
    );
}

#[test]
fn a_restart_block_that_makes_no_sense_is_refused_with_a_hint() {
    for (keys, reason) in [
        ("restart: {}, restarts: 1", "not both"),
        ("restart: 'never'", "restarts: \"never\""),
        ("restart: {delay: '2s', maxDelay: '1s'}", "shorter than `delay`"),
        ("restart: {mode: 'retry'}", "delay"),
        ("health: {exec: 'true', tcp: ':80', interval: 1}", "only one of"),
    ] {
        assert_refused(&app_with(&format!("exec: 'true', {keys}")), &[reason]);
    }
}
