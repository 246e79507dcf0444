//! A Consul that fails, redirects, dawdles, floods or talks nonsense.

use std::net::TcpListener;
use std::time::Duration;

use serde_json::json;

use super::agent::wire::reply;
use super::agent::{Agent, Kind};
use super::watches::IDLE;
use super::{WEB, await_instances, await_watch_error, events, health_id};
use crate::support::{Signal, Supervisor, free_port, http, send};

#[test]
fn a_lasting_fault_is_logged_once_and_retried_ever_more_slowly() {
    let agent = Agent::new(Kind::Double);
    agent.double().answer("", 500, &[], "No cluster leader");
    let mut supervisor = agent.supervise(&format!("jobs: [{{{WEB}}}]"));
    let tries = agent.double().await_requests("/service/register", 4);
    assert!(tries[3].at - tries[2].at >= Duration::from_millis(400));
    agent.double().behave();
    agent.await_check(&health_id("web"), "passing");
    supervisor.stop();
    assert_eq!(supervisor.log().matches("No cluster leader").count(), 1);
}

#[test]
fn one_check_that_is_refused_is_logged_once_while_the_others_are_accepted() {
    let agent = Agent::new(Kind::Double);
    agent.double().answer(":refused", 403, &[], "Permission denied");
    let mut supervisor = agent.supervise(&format!(
        "checks: [{{id: 'refused', ttl: '10m'}}, {{id: 'spared', ttl: '10m'}}], jobs: [{{{WEB}}}]"
    ));
    agent.double().await_requests(":refused", 1);
    supervisor.cli(&["check", "pass", "spared", "heard"]).ok();
    agent.await_output(&format!("{}:spared", health_id("web")), "passing", "heard");
    agent.double().await_requests(":refused", 4);
    supervisor.stop();
    assert_eq!(supervisor.log().matches("Permission denied").count(), 1);
}

#[test]
fn a_redirect_is_not_followed() {
    let (agent, elsewhere) = (Agent::new(Kind::Double), TcpListener::bind("127.0.0.1:0").unwrap());
    agent.double().answer("", 307, &[&format!("Location: http://{}/", elsewhere.local_addr().unwrap())], "");
    let mut supervisor = agent.supervise(&format!("watches: [{{name: 'db', interval: 1}}], jobs: [{{{WEB}}}]"));
    await_watch_error(&supervisor, "db", "307");
    agent.double().await_requests("/service/register", 2);
    supervisor.stop();
    elsewhere.set_nonblocking(true).unwrap();
    assert!(elsewhere.accept().is_err());
}

#[test]
fn tokens_reach_no_log_and_no_status_even_if_the_agent_repeats_them() {
    let (agent, port) = (Agent::new(Kind::Double), free_port());
    agent.double().script(|request, out| {
        Some(out.write_all(&reply(403, &["Connection: close"], &format!("{:?} is refused", request.token))))
    });
    let mut supervisor = crate::support::start(&format!(
        "{{consul: {{address: '{}', token: 'hush-1'}}, logging: {{level: 'debug'}},
            telemetry: {{port: {port}, interfaces: ['static:127.0.0.1']}}, watches: [{{name: 'db', interval: 1}}],
            checks: [{{id: 'far', alias_node: 'node1', token: 'hush-2'}}], jobs: [{{{WEB}}}]}}",
        agent.address()
    ));
    await_watch_error(&supervisor, "db", "is refused");
    assert_eq!(agent.double().await_requests("/health/node/", 2)[0].token.as_deref(), Some("hush-2"));
    assert_eq!(agent.double().await_requests("/service/register", 2)[0].token.as_deref(), Some("hush-1"));

    let routes = ["/v3/status", "/v3/jobs/web", "/v3/events", "/v3/health", "/v3/watches/db", "/v1/agent/checks"];
    let mut shown = routes.map(|route| supervisor.request("GET", route, "").1).concat();
    shown.extend(["/status", "/metrics"].map(|page| http(port, "GET", page, "").unwrap().1));
    supervisor.stop();
    shown += &supervisor.log();
    shown
        .extend(agent.double().requests("").iter().map(|sent| format!("{} {:?} {}", sent.path, sent.query, sent.body)));
    assert!(shown.contains("is refused") && !shown.contains("hush"), "{shown}");
}

/// A supervisor whose watch has seen one instance, and whose next query the test may spoil.
fn watching(agent: &Agent) -> Supervisor {
    agent.list_db(1, "passing", json!({}));
    let supervisor =
        agent.supervise(&format!("watches: [{{name: 'db', interval: 600}}], jobs: [{{{WEB}, restarts: 'unlimited'}}]"));
    await_instances(&supervisor, "db", &["10.9.0.1:5432"]);
    supervisor
}

#[test]
fn nonsense_is_a_failed_query_and_not_an_empty_set() {
    let ok = |body| reply(200, &["X-Consul-Index: minus one", "Connection: close"], body);
    let cases = [
        (ok("<html>Welcome</html>"), "not what Consul would send"),
        (ok(""), "not what Consul would send"),
        (ok("{}"), "not what Consul would send"),
        (ok(&"[".repeat(100_000)), "not what Consul would send"),
        (reply(404, &["Connection: close"], "[]"), "404"),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 900\r\n\r\n[]".to_vec(), "broke off"),
        (b"SSH-2.0-OpenSSH\r\n\0\xff".to_vec(), "Consul at"),
        (Vec::new(), "Consul at"),
    ];
    std::thread::scope(|scope| {
        for (answer, error) in cases {
            scope.spawn(move || {
                let agent = Agent::new(Kind::Double);
                let mut supervisor = watching(&agent);
                agent.double().script(move |_, out| Some(out.write_all(&answer)));
                agent.list_db(2, "critical", json!({}));
                await_watch_error(&supervisor, "db", error);
                assert_eq!(events(&supervisor, "watch.db"), ["healthy"]);

                agent.double().behave();
                agent.list_db(2, "passing", json!({}));
                await_instances(&supervisor, "db", &["10.9.0.1:5432", "10.9.0.2:5432"]);
                assert_eq!(supervisor.stop(), 0);
            });
        }
    });
}

#[test]
fn an_error_from_the_agent_cannot_forge_log_lines() {
    let agent = Agent::new(Kind::Double);
    agent.double().answer("", 500, &[], "first\nforged \x1b[2J");
    let mut supervisor = agent.supervise(&format!("jobs: [{{{WEB}}}]"));
    supervisor.await_log("forged");
    supervisor.stop();
    assert!(!supervisor.log().contains("\nforged") && !supervisor.log().contains('\x1b'));
}

#[test]
fn an_endless_answer_is_cut_at_the_limit() {
    let agent = Agent::new(Kind::Double);
    agent.double().script(|_, out| {
        let spaces = vec![b' '; 1 << 20];
        let endless = std::iter::once(&b"HTTP/1.0 200 OK\r\n\r\n["[..]).chain(std::iter::repeat(&spaces[..]));
        Some(endless.into_iter().try_for_each(|bytes| out.write_all(bytes)))
    });
    let mut supervisor = agent.supervise(&format!("watches: [{{name: 'db', interval: 1}}], {IDLE}"));
    await_watch_error(&supervisor, "db", "larger than the limit of 64 MiB");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn an_answer_that_trickles_is_given_up_while_supervision_goes_on() {
    let agent = Agent::new(Kind::Double);
    let mut supervisor = watching(&agent);
    agent.await_check(&health_id("web"), "passing");
    agent.double().script(|_, out| {
        let mut trickle = || -> std::io::Result<()> {
            out.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 4000\r\n\r\n")?;
            loop {
                std::thread::sleep(Duration::from_millis(200));
                out.write_all(b" ")?;
            }
        };
        Some(trickle())
    });
    let pid = supervisor.await_pid("web");
    send(pid, Signal::SIGKILL);
    supervisor.await_new_pid("web", pid);
    supervisor.await_log("no answer in 5 s");
    assert_eq!(supervisor.stop(), 0);
}
