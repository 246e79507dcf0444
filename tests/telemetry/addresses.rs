//! Which address a service advertises, and the defaults that need a network of their own.

use crate::support::{Ran, Sandbox, Supervisor, start};

fn service(name: &str, interfaces: &str) -> String {
    format!(
        "{{name: '{name}', port: 80, interfaces: [{interfaces}], health: {{interval: 1}},
            shell: 'echo $CONTAINERPILOT_{}_IP > {name}; sleep 600'}},",
        name.to_uppercase().replace('-', "_")
    )
}

#[test]
fn the_first_interface_that_matches_is_exported() {
    let jobs = [("by-name", "'none0', 'lo'"), ("by-network", "'127.0.0.0/8'"), ("fixed", "'static:fd00::9', 'lo'")];
    let mut supervisor = start(&format!("{{jobs: [{}]}}", jobs.map(|(name, asked)| service(name, asked)).concat()));
    assert_eq!(jobs.map(|(name, _)| supervisor.await_lines(name, 1).remove(0)), ["127.0.0.1", "127.0.0.1", "fd00::9"]);
    supervisor.stop();
}

#[test]
fn an_interface_that_is_malformed_or_matches_nothing_is_an_error() {
    for (asked, error) in [("'eth0:inet7'", "expected an interface"), ("'none0'", "no address matches")] {
        let mut supervisor = start(&format!("{{jobs: [{}]}}", service("web", asked)));
        assert_eq!(supervisor.wait(), 1);
        assert!(supervisor.log().contains(error), "{}", supervisor.log());
    }
}

/// Starts in a network namespace that has loopback, and then what `setup` adds.
fn start_alone(setup: &str, config: &str) -> Supervisor {
    let sandbox = Sandbox::new();
    sandbox.configure(config);
    let script = format!("ip link set lo up\n{setup}\nexec $PILOTLIGHT -config config.json5");
    sandbox.launch(sandbox.command("unshare").args(["--net", "sh", "-ec", &script]), |_| {})
}

const TWO_INTERFACES: &str = "ip link add eth0 type veth peer name a0
    ip address add 10.1.0.10/16 dev eth0; ip address add 10.1.0.9/16 dev eth0; ip address add 10.2.0.1/16 dev a0
    ip address add fd00::1/64 dev eth0 nodad; ip link set eth0 up";

#[test]
#[ignore = "needs root and iproute2, for a network namespace"]
fn addresses_are_sorted_by_interface_and_then_by_bytes() {
    let cases = [
        ("usual", "", "10.1.0.9"),
        ("second", "'eth0[1]'", "10.1.0.10"),
        ("any", "'inet'", "10.2.0.1"),
        ("any6", "'inet6'", "fd00::1"),
        ("named6", "'eth0:inet6'", "fd00::1"),
        ("network6", "'fd00::/8'", "fd00::1"),
    ];
    let jobs = cases.map(|(name, asked, _)| service(name, asked)).concat();
    let mut supervisor = start_alone(TWO_INTERFACES, &format!("{{jobs: [{jobs}]}}"));
    for (name, _, expected) in cases {
        assert_eq!(supervisor.await_lines(name, 1), [expected], "{name}");
    }
    supervisor.stop();
}

#[test]
#[ignore = "needs root and iproute2, for a network namespace"]
fn loopback_is_the_last_resort_only_without_consul() {
    let mut supervisor = start_alone("", &format!("{{jobs: [{}]}}", service("web", "")));
    assert_eq!(supervisor.await_lines("web", 1), ["127.0.0.1"]);
    supervisor.stop();

    let mut supervisor = start_alone("", &format!("{{consul: '', jobs: [{}]}}", service("web", "")));
    assert_eq!(supervisor.wait(), 1);
    assert!(supervisor.log().contains("no address matches"));
}

#[test]
#[ignore = "needs root, iproute2 and curl, for a network namespace"]
fn consul_defaults_to_port_8500_of_loopback_and_telemetry_to_9090_of_eth0() {
    let mut supervisor = start_alone(TWO_INTERFACES, "{consul: '', telemetry: {}}");
    supervisor.await_log("Consul at http://127.0.0.1:8500: Connection refused");
    for host in ["10.1.0.9", "127.0.0.1"] {
        let (namespace, page) =
            (format!("--net=/proc/{}/ns/net", supervisor.pid()), format!("http://{host}:9090/status"));
        let status = Ran::of(supervisor.command("nsenter").args([&namespace, "curl", "-sS", &page])).json();
        assert_eq!(status["Services"][0]["Address"], "10.1.0.9");
    }
    supervisor.stop();
}
