//! The contract: watches follow the passing instances of a service.

use serde_json::json;

use super::agent::{Agent, Kind};
use super::{await_instances, await_watch_error, events};
use crate::support::eventually;

contract! {
    a_watch_emits_when_the_passing_instances_change,
    a_watch_asks_for_its_tag_and_datacenter,
    a_handler_runs_for_each_change_and_never_beside_itself,
}

pub const IDLE: &str = "jobs: [{name: 'idle', exec: 'sleep 600'}]";

fn a_watch_emits_when_the_passing_instances_change(kind: Kind) {
    let agent = Agent::new(kind);
    // With this interval, all that comes in time has come by a blocking query.
    let mut supervisor = agent.supervise(
        "watches: [{name: 'db', interval: 600}], jobs: [
            {name: 'up', shell: 'echo $PILOTLIGHT_EVENT_DETAIL >> seen', when: {source: 'watch.db', each: 'healthy'}},
            {name: 'down', shell: 'echo none >> seen', when: {source: 'watch.db', each: 'unhealthy'}}]",
    );
    await_instances(&supervisor, "db", &[]);
    assert_eq!(events(&supervisor, "watch.db"), [""; 0]);

    agent.list_db(1, "passing", json!({}));
    supervisor.await_lines("seen", 1);
    agent.list_db(1, "passing", json!({"Tags": ["no-change-of-address"]}));
    agent.list_db(3, "warning", json!({}));
    agent.list_db(2, "passing", json!({"Address": "fd00::2"}));
    supervisor.await_lines("seen", 2);
    assert_eq!(supervisor.cli(&["instances", "db"]).ok(), "10.9.0.1:5432\n[fd00::2]:5432\n");

    agent.remove_node(2);
    supervisor.await_lines("seen", 3);
    agent.list_db(1, "critical", json!({}));
    let expected = ["1 passing instance", "2 passing instances", "1 passing instance", "none"];
    assert_eq!(supervisor.await_lines("seen", 4), expected);
    assert!(!events(&supervisor, "watch.db").contains(&"changed".to_owned()));
    supervisor.stop();
}

fn a_watch_asks_for_its_tag_and_datacenter(kind: Kind) {
    let agent = Agent::new(kind);
    agent.list_db(1, "passing", json!({"Tags": ["a"]}));
    agent.list_db(2, "passing", json!({"Tags": ["a&b =c"]}));
    let mut supervisor = agent.supervise(&format!(
        "watches: [{{name: 'db', interval: 1, tag: 'a&b =c', dc: 'dc1'}}, {{name: 'far', interval: 1, dc: 'dc9'}}], {IDLE}"
    ));
    await_instances(&supervisor, "db", &["10.9.0.2:5432"]);
    await_watch_error(&supervisor, "far", "No path to datacenter");
    supervisor.cli(&["instances", "far"]).fails(1, &["has not answered", "No path to datacenter"]);
    supervisor.stop();
}

fn a_handler_runs_for_each_change_and_never_beside_itself(kind: Kind) {
    let agent = Agent::new(kind);
    let mut supervisor = agent.supervise(
        "watches: [{name: 'db', interval: '50ms'}], jobs: [{name: 'handler', when: {source: 'watch.db', each: 'changed'},
            shell: 'n=$($PILOTLIGHT instances db | wc -l); echo $n >> runs; \
                while [ $n = 3 -a ! -e go ]; do sleep 0.02; done; echo end >> runs'}]",
    );
    for (node, lines) in [(1, 2), (2, 4), (3, 5)] {
        agent.list_db(node, "passing", json!({}));
        supervisor.await_lines("runs", lines);
    }
    agent.list_db(4, "passing", json!({}));
    eventually("the change comes during the run", || {
        events(&supervisor, "watch.db").iter().filter(|event| *event == "changed").count() == 4
    });
    supervisor.write("go", "");
    supervisor.await_lines("runs", 8);
    supervisor.stop();
    assert_eq!(supervisor.lines("runs"), ["1", "end", "2", "end", "3", "end", "4", "end"]);
}
