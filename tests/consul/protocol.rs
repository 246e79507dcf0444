//! What only the double can show: the requests themselves, and the answers of newer agents.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::agent::wire::reply;
use super::agent::{Agent, Kind};
use super::watches::IDLE;
use super::{WEB, await_instances, checks, health_id, id};
use crate::support::{Sandbox, eventually, free_port};

#[test]
fn a_forgotten_check_is_registered_again_whatever_the_agent_calls_it() {
    let agent = Agent::new(Kind::Double);
    let mut supervisor = agent.supervise(&format!("jobs: [{{{WEB}}}]"));
    for (status, text) in [(404, "Unknown check ID \"x\""), (500, "Unknown check \"x\"")] {
        agent.await_check(&health_id("web"), "passing");
        agent.double().answer("/check/update/", status, &[], text);
        agent.put(&format!("/v1/agent/service/deregister/{}", id("web")), Value::Null);
        eventually("the service is back", || agent.service(&id("web")).is_object());
    }
    supervisor.stop();
    assert!(!supervisor.log().contains("retrying"), "being forgotten is no fault");
}

#[test]
fn a_service_that_was_removed_for_being_critical_returns_only_once_it_is_not() {
    let (agent, check) = (Agent::new(Kind::Double), format!("{}:beat", health_id("web")));
    let mut supervisor = agent.supervise(
        "jobs: [{name: 'web', exec: 'sleep 600', port: 80, interfaces: ['static:10.1.2.3'], initial_status: 'critical',
            checks: [{id: 'beat', ttl: '10m', deregister_critical_service_after: '1m'}]}]",
    );
    supervisor.await_pid("web");
    supervisor.cli(&["check", "fail", "beat", "first"]).ok();
    agent.await_output(&check, "critical", "first");
    agent.put(&format!("/v1/agent/service/deregister/{}", id("web")), Value::Null);
    supervisor.cli(&["check", "fail", "beat", "second"]).ok();
    eventually("it is reported", || agent.double().requests("").iter().any(|sent| sent.body["Output"] == "second"));
    // Longer than the first retry would take.
    std::thread::sleep(Duration::from_millis(300));

    supervisor.cli(&["check", "pass", "beat"]).ok();
    agent.await_check(&check, "passing");
    let registrations = agent.double().requests("/service/register");
    let statuses: Vec<&Value> = registrations.iter().map(|sent| &sent.body["Check"]["Status"]).collect();
    assert_eq!(statuses, ["critical", "passing"]);
    supervisor.stop();
}

#[test]
fn a_registration_has_only_the_keys_in_use_and_each_pass_is_one_heartbeat() {
    let agent = Agent::new(Kind::Double);
    let web = WEB.replace("exec: 'test ! -e sick'", "shell: 'echo >> probes'");
    let mut supervisor =
        agent.supervise(&format!("jobs: [{{{web}, consul: {{deregisterCriticalServiceAfter: '90m'}}}}]"));
    agent.double().await_requests("/check/update/", 5);
    supervisor.stop();

    let check = json!({
        "CheckID": health_id("web"), "Name": "Service 'web' check", "Notes": "TTL for web set by containerpilot",
        "TTL": "600s", "Status": "passing", "DeregisterCriticalServiceAfter": "5400s",
    });
    let requests = agent.double().requests("");
    let [first, heartbeats @ .., last] = &requests[..] else { panic!("{requests:?}") };
    assert_eq!(
        first.body,
        json!({"ID": id("web"), "Name": "web", "Address": "10.1.2.3", "Port": 8080, "Tags": [], "Check": check})
    );
    assert!(heartbeats.iter().all(|request| request.body["Status"] == "passing"), "{heartbeats:?}");
    assert!(heartbeats.len() <= supervisor.lines("probes").len());
    assert_eq!(last.path, format!("/v1/agent/service/deregister/{}", id("web")));
}

#[test]
fn telemetry_renews_its_ttl_of_fifteen_seconds_every_five() {
    let agent = Agent::new(Kind::Double);
    let mut supervisor =
        agent.supervise(&format!("telemetry: {{port: {}, interfaces: ['static:127.0.0.1']}}", free_port()));
    let renewals = agent.double().await_requests("/check/update/", 2);
    assert!(renewals[1].at - agent.double().requests("/service/register")[0].at >= Duration::from_secs(4));
    assert_eq!(agent.double().requests("/service/register")[0].body["Check"]["TTL"], "15s");
    supervisor.stop();
}

#[test]
fn no_job_is_signalled_while_a_deregistration_is_under_way() {
    let (agent, sandbox, too_soon) = (Agent::new(Kind::Double), Sandbox::new(), Arc::new(Mutex::new(None)));
    let (folder, seen) = (sandbox.clone(), too_soon.clone());
    agent.double().script(move |request, _| {
        if request.path.contains("/service/deregister/") {
            std::thread::sleep(Duration::from_millis(300));
            *seen.lock().unwrap() = Some((folder.exists("signalled"), Instant::now()));
        }
        None
    });
    let mut supervisor = sandbox.start(&agent.config(&format!(
        "jobs: [{{name: 'agent', shell: 'sleep 600 & trap \"touch signalled; exit\" TERM; touch up; wait'}}, {{{WEB}}}]"
    )));
    sandbox.await_file("up");
    agent.await_check(&health_id("web"), "passing");
    let asked = Instant::now();
    supervisor.stop();
    let (early, answered) = crate::support::eventually_some("the deregistration ends", || *too_soon.lock().unwrap());
    // The catalog is waited for only a second.
    assert!(sandbox.exists("signalled") && (!early || answered - asked >= Duration::from_secs(1)));
}

#[test]
fn old_instances_wait_for_a_slow_registration_of_the_new() {
    let (agent, sandbox, delay) = (Agent::new(Kind::Double), Sandbox::new(), Duration::from_millis(200));
    let mut supervisor = sandbox.start(&agent.config(checks::deploy_job(&sandbox)));
    agent.await_passing("web", 2);
    agent.double().script(move |request, _| {
        request.path.ends_with("/service/register").then(|| std::thread::sleep(delay)).and(None)
    });
    supervisor.cli(&["deploy", "web"]).ok();
    let left = agent.double().await_requests("/service/deregister/", 2);
    let registered = agent.double().await_requests("/service/register", 4);
    assert!(registered.iter().all(|request| request.at <= left[0].at) && left[0].at >= registered[3].at + delay);
    supervisor.stop();
}

#[test]
fn blocking_queries_follow_the_rules_on_indexes_and_rate() {
    let (agent, turn) = (Agent::new(Kind::Double), AtomicUsize::new(0));
    let answers = ["X-Consul-Index: 50", "X-Consul-Index: 60", "X-Consul-Index: 20", "X-Consul-Index: 0", "X-None: 1"];
    agent.double().script(move |_, out| {
        let index = answers.get(turn.fetch_add(1, Ordering::Relaxed))?;
        Some(out.write_all(&reply(200, &[index, "Connection: close"], "[]")))
    });
    let mut supervisor = agent.supervise(&format!("watches: [{{name: 'db', interval: 600}}], {IDLE}"));
    let queries = &agent.double().await_requests("/health/service/db", 6)[..6];
    let indexes: Vec<_> = queries.iter().map(|query| query.index()).collect();
    assert_eq!(indexes, [None, Some(50), Some(60), None, Some(1), Some(1)]);
    assert_eq!(queries[1].query["wait"], "23s");
    assert!(queries[5].at - queries[0].at >= Duration::from_millis(900), "answers that come at once are paced");
    supervisor.stop();
}

#[test]
fn a_watch_takes_ten_thousand_instances() {
    let agent = Agent::new(Kind::Double);
    let rest = json!({"Service": {"Address": "", "Port": 80}, "Checks": [{"Output": "x".repeat(100)}]}).to_string();
    let entry = |n: u32| format!(r#"{{"Node": {{"Address": "10.0.{}.{}"}}, {}"#, n / 250, n % 250, &rest[1..]);
    let body = format!("[{}]", (0..10_000).map(entry).collect::<Vec<_>>().join(","));
    let answer = reply(200, &["X-Consul-Index: 99", "Connection: close"], &body);
    agent.double().script(move |request, out| request.index().is_none().then(|| out.write_all(&answer)));
    let mut supervisor = agent.supervise(&format!("watches: [{{name: 'db', interval: 1}}], {IDLE}"));
    eventually("the watch waits for a change", || {
        agent.double().requests("").iter().any(|query| query.index() == Some(99))
    });
    let listed = supervisor.cli(&["instances", "db"]).ok();
    assert_eq!((listed.lines().count(), listed.lines().next()), (10_000, Some("10.0.0.0:80")));
    supervisor.stop();
}

#[test]
fn many_services_and_watches_stay_below_an_agents_limit_of_200_connections() {
    let agent = Agent::new(Kind::Double);
    let job = |n| format!("{{name: 'web{n}', port: 80, interfaces: ['static:10.1.2.3'], health: {{interval: 5}}}},");
    let watches: String = (0..220).map(|n| format!("{{name: 'db{n}', interval: 1}},")).collect();
    let mut supervisor = agent.supervise(&format!(
        "jobs: [{}], watches: [{watches} {{name: 'db', interval: 1}}]",
        (0..220).map(job).collect::<String>()
    ));
    agent.double().await_requests("/service/register", 220);
    await_instances(&supervisor, "db", &[]);
    agent.list_db(1, "passing", json!({}));
    await_instances(&supervisor, "db", &["10.9.0.1:5432"]);
    assert!(agent.double().most_connections() < 200, "{} connections", agent.double().most_connections());
    supervisor.stop();
}

#[test]
fn instances_that_the_acl_hides_are_worth_one_warning() {
    let agent = Agent::new(Kind::Double);
    agent.double().answer("/health/", 200, &["X-Consul-Results-Filtered-By-ACLs: true"], "[]");
    let mut supervisor = agent.supervise(&format!("watches: [{{name: 'db', interval: 1}}], {IDLE}"));
    agent.double().await_requests("/health/", 3);
    supervisor.stop();
    assert_eq!(supervisor.log().matches("the ACL token hides instances of `db`").count(), 1);
}
