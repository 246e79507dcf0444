//! Whole runs: Debian's servers under PID 1, and the demo.

use crate::support::{Ran, Sandbox, Signal, eventually, send, under_test};

const NGINX: &str = "
    daemon off; pid nginx.pid; error_log stderr notice;
    events {}
    http { access_log off; server { listen 127.0.0.1:80; return 200 'served'; } }";

const SERVERS: &str = r#"{
    stopTimeout: 600,
    jobs: [
        {name: "setup", shell: "ip link set lo up && mkdir data && cp nginx.draft nginx.conf && echo $CONTAINERPILOT_PID > init"},
        {
            name: "redis",
            exec: "redis-server --bind 127.0.0.1 --dir data --save 3600 1",
            when: {source: "setup", once: "exitSuccess"},
            restarts: "unlimited",
            health: {exec: "redis-cli -e ping", interval: 5, ttl: 15},
            port: 6379,
            interfaces: "static:127.0.0.1",
        },
        {
            name: "nginx",
            exec: "nginx -e stderr -p {{ .SANDBOX }} -c nginx.conf",
            when: {source: "redis", once: "healthy"},
            restarts: "unlimited",
            health: {exec: "curl -fsS -o /dev/null http://127.0.0.1/", interval: 5, ttl: 15},
            port: 80,
            interfaces: "static:127.0.0.1",
        },
    ],
}"#;

fn children(pid: i32) -> Vec<i32> {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let lists: String =
        threads.filter_map(|task| std::fs::read_to_string(task.ok()?.path().join("children")).ok()).collect();
    lists.split_whitespace().map(|pid| pid.parse().unwrap()).collect()
}

#[test]
#[ignore = "needs root, nginx, redis-server, curl and iproute2"]
fn as_pid_1_it_starts_restarts_and_stops_nginx_and_redis() {
    let sandbox = Sandbox::new();
    sandbox.write("nginx.draft", NGINX);
    sandbox.configure(SERVERS);
    let namespaces = ["--pid", "--net", "--mount-proc", "--kill-child"];
    let mut run = sandbox
        .launch(sandbox.command("unshare").args(namespaces).args([under_test(), "-config", "config.json5"]), |_| {});
    assert_eq!(run.await_lines("init", 1), ["1"]);
    let init = children(run.pid())[0];
    let inside = |words: &[&str]| {
        Ran::of(sandbox.command("nsenter").args(["--pid", "--net", "--target", &init.to_string()]).args(words))
    };
    let serve = || {
        eventually("nginx serves", || inside(&["curl", "-fsS", "http://127.0.0.1/"]).stdout == "served");
        eventually("redis answers", || inside(&["redis-cli", "ping"]).stdout == "PONG\n");
    };

    serve();
    run.await_log(" nginx ");
    let log = run.log();
    assert!(log.find("Ready to accept connections").unwrap() < log.find(" nginx ").unwrap(), "nginx waits for redis");

    for name in ["nginx", "redis"] {
        let old = run.await_pid(name);
        inside(&["sh", "-c", &format!("kill -KILL {old}")]).ok();
        run.await_new_pid(name, old);
        serve();
    }
    eventually("the killed master's worker is gone", || children(init).len() == 2);

    inside(&["redis-cli", "set", "key", "value"]).ok();
    send(init, Signal::SIGTERM);
    assert_eq!(run.wait(), 0);
    assert!(run.exists("data/dump.rdb"), "redis saves when it is stopped cleanly");
    assert!(!run.exists("nginx.pid"), "nginx removes its PID file when it is stopped cleanly");
}

#[test]
fn the_demo_runs_to_its_end() {
    let sandbox = Sandbox::new();
    sandbox.configure(include_str!("../../examples/demo.json5"));
    assert_eq!(sandbox.cli(&["validate", "config.json5"]).stderr, "", "it has no warnings");
    let mut run = sandbox.launch(sandbox.command(under_test()).args(["-config", "config.json5"]), |_| {});
    assert_eq!(run.wait(), 0);
    let counts = ["preparing", "sending batch", "server is down", "the essential job `client`"]
        .map(|text| run.log().matches(text).count());
    assert_eq!(counts, [1, 4, 1, 1]);
    assert!(run.log().contains("restarting") && !run.log().contains("stopping: finished"), "{}", run.log());
}
