//! The contract: how a job enters the catalog, stays there and leaves it.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::agent::{Agent, Kind};
use super::{WEB, health_id, id};
use crate::support::{Sandbox, Signal, eventually, free_port, send};

contract! {
    a_job_registers_at_its_first_pass_and_leaves_at_shutdown,
    initial_status_registers_at_once,
    metadata_and_weights_are_sent_and_follow_a_reload,
    a_failing_check_leaves_the_ttl_to_lapse_and_a_pass_revives_it,
    a_process_that_exits_turns_critical_at_once_and_a_stopped_job_leaves,
    a_service_leaves_for_maintenance_and_returns,
    a_record_from_an_unclean_stop_is_replaced,
    a_job_is_signalled_only_after_it_has_left_and_drained,
    telemetry_registers_as_containerpilot,
    a_reload_to_another_agent_moves_the_service,
}

fn a_job_registers_at_its_first_pass_and_leaves_at_shutdown(kind: Kind) {
    let agent = Agent::new(kind);
    let mut supervisor = agent.supervise(
        "jobs: [{name: 'web', exec: 'sleep 600', port: 8080, tags: ['a b', 'ü\"'], interfaces: ['static:10.1.2.3'],
            health: {shell: 'echo >> probes; test -e well', interval: '50ms', timeout: 30, ttl: 600}}]",
    );
    supervisor.await_lines("probes", 3);
    assert_eq!(agent.get("/v1/agent/services"), json!({}));

    supervisor.write("well", "");
    let check = agent.await_check(&health_id("web"), "passing");
    assert_eq!([&check["Name"], &check["Notes"]], ["Service 'web' check", "TTL for web set by containerpilot"]);
    let service = agent.service(&id("web"));
    assert_eq!(
        json!([service["Service"], service["Address"], service["Port"], service["Tags"]]),
        json!(["web", "10.1.2.3", 8080, ["a b", "ü\""]])
    );
    agent.await_passing("web", 1);

    assert_eq!(supervisor.stop(), 0);
    assert_eq!([agent.get("/v1/agent/services"), agent.get("/v1/agent/checks")], [json!({}), json!({})]);
}

fn initial_status_registers_at_once(kind: Kind) {
    let (agent, statuses) = (Agent::new(kind), ["passing", "warning", "critical"]);
    let job = |status| {
        format!(
            "{{name: '{status}', exec: 'sleep 600', port: 80, initial_status: '{status}', interfaces: ['static:10.1.2.3'],
                health: {{exec: 'sleep 600', interval: 600}}}}"
        )
    };
    let mut supervisor = agent.supervise(&format!("jobs: [{}]", statuses.map(job).join(",")));
    for status in statuses {
        agent.await_check(&health_id(status), status);
    }
    supervisor.stop();
}

fn metadata_and_weights_are_sent_and_follow_a_reload(kind: Kind) {
    let agent = Agent::new(kind);
    let jobs = |version: &str| {
        format!(
            "jobs: [{{{WEB}, consul: {{enableTagOverride: true, deregisterCriticalServiceAfter: '90m',
                meta: {{version: '{version}'}}, weights: {{passing: 10, warning: 2}}}}}}]"
        )
    };
    let mut supervisor = agent.supervise(&jobs("1"));
    agent.await_check(&health_id("web"), "passing");
    let service = agent.service(&id("web"));
    assert_eq!(
        json!([service["Meta"], service["Weights"], service["EnableTagOverride"]]),
        json!([{"version": "1"}, {"Passing": 10, "Warning": 2}, true])
    );
    for (version, reload) in [("2", "-reload"), ("3", "reload")] {
        supervisor.configure(&agent.config(&jobs(version)));
        supervisor.cli(&[reload]).ok();
        eventually("the record changes", || agent.service(&id("web"))["Meta"]["version"] == version);
        agent.await_check(&health_id("web"), "passing");
    }
    supervisor.stop();
}

fn a_failing_check_leaves_the_ttl_to_lapse_and_a_pass_revives_it(kind: Kind) {
    let agent = Agent::new(kind);
    let mut supervisor = agent.supervise(&format!("jobs: [{{{}}}]", WEB.replace("ttl: 600", "ttl: 1")));
    agent.await_check(&health_id("web"), "passing");
    supervisor.write("sick", "");
    let check = agent.await_check(&health_id("web"), "critical");
    assert!(check["Output"].as_str().unwrap().starts_with("TTL expired"), "{check}");

    std::fs::remove_file(supervisor.path("sick")).unwrap();
    agent.await_check(&health_id("web"), "passing");
    supervisor.stop();
}

fn a_process_that_exits_turns_critical_at_once_and_a_stopped_job_leaves(kind: Kind) {
    let agent = Agent::new(kind);
    let mut supervisor = agent.supervise(&format!("jobs: [{{{WEB}, restart: {{delay: '10m'}}}}]"));
    agent.await_check(&health_id("web"), "passing");
    send(supervisor.await_pid("web"), Signal::SIGKILL);
    agent.await_check(&health_id("web"), "critical");

    supervisor.cli(&["start", "web"]).ok();
    agent.await_check(&health_id("web"), "passing");
    supervisor.cli(&["stop", "web"]).ok();
    eventually("the service has left", || agent.service(&id("web")).is_null());
    supervisor.stop();
}

fn a_service_leaves_for_maintenance_and_returns(kind: Kind) {
    let agent = Agent::new(kind);
    let mut supervisor = agent.supervise(&format!(
        "jobs: [{{{WEB}}},
            {{name: 'clock', shell: 'echo >> ticks', when: {{interval: '100ms'}}}},
            {{name: 'enter', shell: 'echo enter >> hooks', when: {{source: 'global', each: 'enterMaintenance'}}}},
            {{name: 'exit', shell: 'echo exit >> hooks', when: {{source: 'global', each: 'exitMaintenance'}}}}]"
    ));
    agent.await_check(&health_id("web"), "passing");
    let pid = supervisor.await_pid("web");

    supervisor.cli(&["-maintenance", "enable"]).ok();
    eventually("the service has left", || agent.service(&id("web")).is_null());
    supervisor.await_lines("ticks", supervisor.lines("ticks").len() + 4);
    assert_eq!(agent.service(&id("web")), Value::Null);

    supervisor.await_lines("hooks", 1);
    supervisor.cli(&["-maintenance", "disable"]).ok();
    agent.await_check(&health_id("web"), "passing");
    supervisor.await_lines("hooks", 2);
    assert_eq!(supervisor.await_pid("web"), pid);
    supervisor.stop();
    assert_eq!(supervisor.lines("hooks"), ["enter", "exit"]);
}

fn a_record_from_an_unclean_stop_is_replaced(kind: Kind) {
    let agent = Agent::new(kind);
    let check = json!({"TTL": "600s", "Status": "critical"});
    let stale = json!({"ID": id("web"), "Name": "web", "Address": "10.66.0.1", "Port": 1, "Check": check});
    agent.put("/v1/agent/service/register", stale);
    let mut supervisor = agent.supervise(&format!("jobs: [{{{WEB}}}]"));
    agent.await_check(&health_id("web"), "passing");
    let service = agent.service(&id("web"));
    assert_eq!(json!([service["Address"], service["Port"]]), json!(["10.1.2.3", 8080]));
    supervisor.stop();
}

fn a_job_is_signalled_only_after_it_has_left_and_drained(kind: Kind) {
    let (agent, sandbox) = (Agent::new(kind), Sandbox::new());
    let web = WEB.replace("exec: 'sleep 600'", "shell: 'sleep 600 & trap \"touch signalled; exit\" TERM; wait'");
    let mut supervisor = sandbox.start(&agent.config(&format!("jobs: [{{{web}, shutdownDelay: '4s'}}]")));
    agent.await_check(&health_id("web"), "passing");
    let asked = Instant::now();
    supervisor.signal(Signal::SIGTERM);
    eventually("the service has left", || agent.service(&id("web")).is_null());
    assert!(!sandbox.exists("signalled"));
    sandbox.await_file("signalled");
    assert!(asked.elapsed() >= Duration::from_secs(4));
    supervisor.wait();
    assert_eq!(agent.get("/v1/agent/checks"), json!({}));
}

fn telemetry_registers_as_containerpilot(kind: Kind) {
    let (agent, port) = (Agent::new(kind), free_port());
    let mut supervisor =
        agent.supervise(&format!("telemetry: {{port: {port}, interfaces: ['static:127.0.0.1'], tags: ['metrics']}}"));
    agent.await_check(&health_id("containerpilot"), "passing");
    let service = agent.service(&id("containerpilot"));
    assert_eq!(json!([service["Port"], service["Tags"]]), json!([port, ["metrics", env!("CARGO_PKG_VERSION")]]));

    supervisor.cli(&["-maintenance", "enable"]).ok();
    eventually("the service has left", || agent.service(&id("containerpilot")).is_null());
    supervisor.cli(&["-maintenance", "disable"]).ok();
    agent.await_check(&health_id("containerpilot"), "passing");
    assert_eq!(supervisor.stop(), 0);
    assert_eq!(agent.get("/v1/agent/services"), json!({}));
}

fn a_reload_to_another_agent_moves_the_service(kind: Kind) {
    let (old, new, jobs) = (Agent::new(kind), Agent::new(kind), format!("jobs: [{{{WEB}}}]"));
    let mut supervisor = old.supervise(&jobs);
    old.await_check(&health_id("web"), "passing");
    supervisor.configure(&new.config(&jobs));
    supervisor.cli(&["reload"]).ok();
    new.await_check(&health_id("web"), "passing");
    eventually("the service has left the old agent", || old.service(&id("web")).is_null());
    supervisor.stop();
}
