//! examples/nginx-upstreams, with a real nginx.

use std::collections::BTreeSet;

use crate::support::{Ran, Sandbox, eventually, eventually_some, free_port, http, under_test};

#[test]
#[ignore = "needs nginx and python3"]
fn the_example_rewrites_the_upstreams_as_back_ends_come_and_go() {
    let (sandbox, port) = (Sandbox::new(), free_port());
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/nginx-upstreams/.");
    Ran::of(sandbox.command("cp").args(["-R", example, "."])).ok();
    let path = format!("{}:{}:/usr/sbin", under_test().rsplit_once('/').unwrap().0, std::env::var("PATH").unwrap());
    let mut supervisor = sandbox.start_with(&sandbox.read("pilotlight.json5"), |command| {
        command.env("PATH", path).env("LISTEN", format!("127.0.0.1:{port}"));
    });

    // Each back end answers with its own address.
    let served_by = |count: usize| {
        eventually_some(&format!("nginx spreads requests over {count} back ends"), || {
            let listed: BTreeSet<String> = sandbox.cli(&["instances", "app"]).stdout.lines().map(Into::into).collect();
            let answer = |_| Some(http(port, "GET", "/", "").ok()?.1.trim().to_owned());
            (0..8).map(answer).collect::<Option<BTreeSet<_>>>().filter(|seen| *seen == listed && seen.len() == count)
        })
    };
    let first = served_by(2);
    let nginx = supervisor.await_pid("nginx");
    sandbox.cli(&["scale", "app", "3"]).ok();
    served_by(3);
    sandbox.cli(&["deploy", "app"]).ok();
    eventually("only new back ends serve", || served_by(2).is_disjoint(&first));

    sandbox.cli(&["stop", "app"]).ok();
    eventually("no back end is left", || !sandbox.read("run/nginx.conf").contains("server 127.0.0.1:"));
    assert_eq!(http(port, "GET", "/", "").unwrap().0, 502);
    sandbox.cli(&["start", "app"]).ok();
    served_by(2);
    assert_eq!(supervisor.await_pid("nginx"), nginx);
    assert_eq!(supervisor.stop(), 0);
}
