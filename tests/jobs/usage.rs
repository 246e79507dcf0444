//! What jobs cost, and the keys that act on it.

use crate::support::{Sandbox, eventually, eventually_some, free_port, http, start};

const MIB: u64 = 1 << 20;
/// Holds 60 MiB, and shares them with three workers.
pub const WORKERS: &str =
    "import os, time\nheld = b'x' * (60 << 20)\nos.fork(); os.fork()\nprint(flush=True)\ntime.sleep(600)\n";

#[test]
#[ignore = "needs python3"]
fn a_daemon_counts_toward_its_job_and_shared_pages_count_once() {
    let sandbox = Sandbox::new();
    sandbox.write("workers.py", WORKERS);
    let mut supervisor = sandbox.start(
        "{jobs: [{name: 'a', shell: '(setsid python3 workers.py > ready &); exec sleep 600'},
                 {name: 'busy', shell: 'setsid sh -c \"while :; do :; done\" & wait', nice: 19}, {name: 'idle', exec: 'sleep 600'}]}",
    );
    sandbox.await_lines("ready", 4);
    let memory = eventually_some("it is measured", || supervisor.job("a")["instances"][0]["memoryBytes"].as_u64());
    assert!((60 * MIB..100 * MIB).contains(&memory), "{memory}");
    eventually("the loop is counted", || supervisor.job("busy")["cpuPercent"].as_f64() > Some(0.0));
    assert!(supervisor.job("idle")["memoryBytes"].as_u64() < Some(10 * MIB));
    supervisor.stop();
}

#[test]
fn nice_and_the_oom_score_are_the_jobs_alone() {
    let mut supervisor = start(
        "{jobs: [{name: 'a', shell: 'nice > seen; cat /proc/self/oom_score_adj /proc/$PPID/oom_score_adj >> seen', nice: 17, oomScoreAdj: 999}]}",
    );
    assert_eq!(supervisor.wait(), 0);
    assert_eq!(
        supervisor.read("seen"),
        format!("17\n999\n{}", std::fs::read_to_string("/proc/self/oom_score_adj").unwrap())
    );
}

#[test]
#[ignore = "needs python3"]
fn an_instance_that_grows_too_large_is_replaced_and_fails_no_request() {
    let (sandbox, port) = (Sandbox::new(), free_port());
    sandbox.write(
        "server.py",
        "import http.server as h, os\nheld = []\nclass Site(h.BaseHTTPRequestHandler):\n def do_GET(self):\n  \
         if self.path == '/grow': held.append(b'x' * (90 << 20))\n  self.send_response(200); self.end_headers(); \
         self.wfile.write(b'%d' % os.getpid())\nh.HTTPServer(('127.0.0.1', int(os.environ['PORT'])), Site).serve_forever()\n",
    );
    let mut supervisor = sandbox.start(&format!(
        "{{jobs: [{{name: 'web', exec: 'python3 server.py', replicas: 2, deploy: {{listen: '127.0.0.1:{port}', mode: 'http'}},
                   checks: [{{memory: '80MB', interval: '50ms', check_restart: {{limit: 3, grace: 0}}}}]}}]}}"
    ));
    supervisor.await_job("web", "health", "healthy");
    let pids = || {
        supervisor.job("web")["instances"]
            .as_array()
            .unwrap()
            .iter()
            .map(|instance| instance["pid"].to_string())
            .collect::<Vec<_>>()
    };
    let (before, large) = (pids(), http(port, "GET", "/grow", "").unwrap().1);
    eventually("it is replaced", || {
        assert_eq!(http(port, "GET", "/", "").unwrap().0, 200);
        !pids().contains(&large)
    });
    assert_eq!((pids().len(), pids().iter().filter(|pid| before.contains(pid)).count()), (2, 1));
    supervisor.await_log("is above 80 MiB");
    supervisor.stop();
}
