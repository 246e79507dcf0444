//! The order that `priority` gives to starts and stops.

use crate::support::{Sandbox, Supervisor, start};

/// The names of the jobs that have started, in the order of their first starts.
fn starts(supervisor: &Supervisor) -> Vec<String> {
    let (mut names, events) = (Vec::new(), supervisor.cli(&["events", "--json"]).ok());
    for event in events.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()) {
        let name = event["source"].as_str().unwrap().to_owned();
        if event["event"] == "started" && name != "setup" && !names.contains(&name) {
            names.push(name);
        }
    }
    names
}

#[test]
fn jobs_that_are_due_together_start_by_rising_priority() {
    let behind = ["dependsOn: {setup: 'exitSuccess'},", "when: {source: 'setup', once: 'exitSuccess'},"];
    for (count, waits) in [(3, ["", ""]), (40, ["", ""]), (4, behind)] {
        let job = |number: usize| {
            format!("{{name: 'j{number}', exec: 'sleep 60', {} priority: {number}}},", waits[number % 2])
        };
        let jobs: String = (0..count).rev().map(job).collect();
        let mut supervisor = start(&format!("{{jobs: [{jobs} {{name: 'setup', exec: 'true'}}]}}"));
        let expected: Vec<String> = (0..count).map(|number| format!("j{number}")).collect();
        expected.iter().for_each(|name| _ = supervisor.await_pid(name));
        assert_eq!(starts(&supervisor), expected);
        supervisor.stop();
    }
}

#[test]
fn a_dependency_wins_over_a_priority_that_contradicts_it() {
    for link in ["", "enabled: false,"] {
        let job = |name, keys: &str| {
            format!(
                "{{name: '{name}', {keys} shell: 'sleep 60 & trap \"echo {name} >> stops; exit\" TERM; : > {name}; wait'}},"
            )
        };
        let jobs = [
            job("base", "priority: 5,"),
            job("db", "priority: 20,"),
            job("api", &format!("{link} dependsOn: {{db: 'started'}},")),
            job("proxy", "priority: 10, dependsOn: {api: 'started'},"),
        ];
        let (sandbox, config) = (Sandbox::new(), format!("{{stopTimeout: 60, jobs: [{}]}}", jobs.concat()));
        let mut supervisor = sandbox.start(&config);
        let order: Vec<&str> =
            ["proxy", "api", "db", "base"].into_iter().filter(|name| link.is_empty() || *name != "api").collect();
        order.iter().for_each(|name| supervisor.await_file(name));
        supervisor.await_log("it waits for `db`, so it starts later and stops sooner");
        supervisor.stop();
        assert_eq!(supervisor.lines("stops"), order);
    }
}

#[test]
fn commands_on_all_jobs_go_by_dependencies_and_priority() {
    let mut supervisor = start(
        "{jobs: [{name: 'c', exec: 'sleep 60', dependsOn: {b: 'started'}},
                 {name: 'b', exec: 'sleep 60', priority: 2}, {name: 'a', exec: 'sleep 60', priority: 1}]}",
    );
    supervisor.await_pid("c");
    for (verb, expected) in [("restart", ["a", "b", "c"]), ("stop", ["c", "b", "a"]), ("start", ["a", "b", "c"])] {
        let said = supervisor.cli(&[verb, "--all"]).ok();
        assert_eq!(Vec::from_iter(said.lines().filter_map(|line| line.split(':').next())), expected);
    }
    supervisor.stop();
}
