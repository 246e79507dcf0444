//! The contract: an agent that restarts, or falls silent.

use serde_json::json;

use super::agent::{Agent, Kind};
use super::{WEB, await_instances, await_watch_error, events, health_id};
use crate::support::{Signal, send};

contract! {
    services_and_watches_return_after_the_agent_restarts,
    a_service_registers_once_a_late_agent_is_there,
    a_silent_agent_delays_neither_restarts_nor_the_exit,
}

fn services_and_watches_return_after_the_agent_restarts(kind: Kind) {
    let mut agent = Agent::new(kind);
    agent.list_db(1, "passing", json!({}));
    let mut supervisor = agent.supervise(&format!("watches: [{{name: 'db', interval: 600}}], jobs: [{{{WEB}}}]"));
    agent.await_check(&health_id("web"), "passing");
    await_instances(&supervisor, "db", &["10.9.0.1:5432"]);
    let pid = supervisor.await_pid("web");

    agent.kill();
    await_watch_error(&supervisor, "db", "refused");
    await_instances(&supervisor, "db", &["10.9.0.1:5432"]);
    assert_eq!(events(&supervisor, "watch.db"), ["healthy"]);

    agent.boot();
    agent.list_db(2, "passing", json!({}));
    agent.await_check(&health_id("web"), "passing");
    await_instances(&supervisor, "db", &["10.9.0.2:5432"]);
    assert_eq!(supervisor.await_pid("web"), pid);
    supervisor.stop();
}

fn a_service_registers_once_a_late_agent_is_there(kind: Kind) {
    let mut agent = Agent::new(kind);
    agent.kill();
    let mut supervisor = agent.supervise(&format!("jobs: [{{{WEB}}}]"));
    supervisor.await_log(&format!("Consul at http://{}: Connection refused", agent.address()));
    agent.boot();
    agent.await_check(&health_id("web"), "passing");
    supervisor.await_log("the catalog answers again");
    supervisor.stop();
}

fn a_silent_agent_delays_neither_restarts_nor_the_exit(kind: Kind) {
    let agent = Agent::new(kind);
    let mut supervisor = agent.supervise(&format!(
        "stopTimeout: 600, watches: [{{name: 'db', interval: 1}}], jobs: [{{{WEB}, restarts: 'unlimited'}}]"
    ));
    agent.await_check(&health_id("web"), "passing");
    agent.set_silent(true);
    let mut pid = supervisor.await_pid("web");
    for _ in 0..3 {
        send(pid, Signal::SIGKILL);
        pid = supervisor.await_new_pid("web", pid);
    }
    agent.set_silent(false);
    agent.list_db(1, "passing", json!({}));
    await_instances(&supervisor, "db", &["10.9.0.1:5432"]);
    agent.await_check(&health_id("web"), "passing");

    agent.set_silent(true);
    assert_eq!(supervisor.stop(), 0);
}
