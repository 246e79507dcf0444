//! A long run with churn, reloads and deploys, in which nothing may grow and no line may be lost.
//!
//! `SOAK_SECONDS` sets its length, and `PILOTLIGHT_SOAK_BINARY` names another build to run.

use std::collections::BTreeMap;
use std::fs;
use std::time::{Duration, Instant};

use crate::support::{Sandbox, Signal, Supervisor, eventually, free_port, http, under_test};

/// The least time between two operations.
const PACE: Duration = Duration::from_millis(250);
/// What the allocator and the bounded histories may still add after the first quarter.
const MEMORY_SLACK_KIB: usize = 1024;

/// Numbers its lines until it is stopped or has written `$1` bursts, then records how many it wrote.
const WRITER: &str = r#"
trap 'stopped=1' TERM
read -r run < /proc/sys/kernel/random/uuid
n=0 bursts=0
while [ -z "$stopped" ] && [ "$bursts" != "$1" ]; do
  for _ in 1 2 3 4 5; do
    echo "numbered $run $((n += 1))"
    echo "numbered $run $((n += 1))" >&2
  done
  bursts=$((bursts + 1))
  sleep 0.1
done
echo "$run $n" >> totals
"#;

struct Ports {
    web: u16,
    telemetry: u16,
}

/// Each edition changes one job, and swaps another for one with a name never used before.
fn config(ports: &Ports, edition: usize) -> String {
    let Ports { web, telemetry } = ports;
    format!(
        "{{
          telemetry: {{port: {telemetry}, interfaces: ['static:127.0.0.1'], metrics: [{{name: 'level', type: 'summary'}}]}},
          watches: [{{name: 'web', interval: 1}}],
          jobs: [
            {{name: 'steady', exec: 'sh writer.sh', health: {{exec: 'true', interval: '500ms'}}}},
            {{name: 'edited', exec: 'sh writer.sh', env: {{EDITION: {edition}}}}},
            {{name: 'guest-{edition}', exec: 'sh writer.sh 2', restarts: 1}},
            {{name: 'brief', exec: 'sh writer.sh 1', when: {{interval: '300ms'}}, timeout: '10m'}},
            {{name: 'crasher', shell: 'sleep 0.2; exit 1', restarts: 'unlimited'}},
            {{name: 'alarm', exec: 'true', when: {{source: 'crasher', each: 'exitFailed'}}}},
            {{name: 'overdue', shell: 'sleep 600 & sleep 600', when: {{interval: '1s'}}, timeout: '200ms'}},
            {{name: 'orphans', shell: 'while :; do (sleep 0.1 &); sleep 0.2; done'}},
            {{name: 'sensor', exec: 'echo 7', sensor: 'level', when: {{interval: '1s'}}}},
            {{name: 'observer', exec: 'true', when: {{source: 'watch.web', each: 'changed'}}}},
            {{
              name: 'web', shell: 'exec busybox httpd -f -p 127.0.0.1:$PORT',
              port: {web}, interfaces: ['static:127.0.0.1'],
              health: {{http: 'http://127.0.0.1:$PORT/page', interval: '200ms', timeout: '20s', ttl: '1m'}},
              deploy: {{listen: '127.0.0.1:{web}'}},
            }},
          ],
        }}"
    )
}

struct Sample {
    memory_kib: usize,
    descriptors: usize,
    threads: usize,
}

impl Sample {
    fn of(pid: i32) -> Self {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let field = |name| status.split_once(name).unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
        let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count();
        Self { memory_kib: field("RssAnon:"), descriptors, threads: field("Threads:") }
    }
}

/// The median of the second quarter, when the run has warmed up, and that of the last.
fn early_and_late(samples: &[Sample], figure: fn(&Sample) -> usize) -> (usize, usize) {
    let median = |quarter: usize| {
        let part = &samples[samples.len() * quarter / 4..samples.len() * (quarter + 1) / 4];
        let mut figures: Vec<usize> = part.iter().map(figure).collect();
        figures.sort_unstable();
        figures[figures.len() / 2]
    };
    (median(1), median(3))
}

/// Does the step's operation, and gives its name.
fn operate(supervisor: &Supervisor, ports: &Ports, step: usize) -> &'static str {
    let succeed = |method, path: &str, body: &str| {
        let (status, answer) = supervisor.request(method, path, body);
        assert_eq!(status, 200, "{path}: {answer}");
    };
    let command = |arguments: &[&str]| drop(supervisor.cli(arguments).ok());
    match step % 8 {
        0 => {
            supervisor.configure(&config(ports, step + 1));
            command(&["reload"]);
            "reloads of the difference"
        }
        1 | 5 => {
            command(&["deploy", "web"]);
            "deploys"
        }
        2 => {
            command(&["restart", "edited"]);
            "restarts"
        }
        3 if step % 32 == 3 => {
            let old = supervisor.await_pid("web");
            command(&["-reload"]);
            eventually("the reload has replaced web", || {
                let (_, answer) = supervisor.request("GET", "/v3/jobs/web", "");
                let web = &serde_json::from_str::<serde_json::Value>(&answer).unwrap_or_default()["jobs"][0];
                web["pid"].as_i64().is_some_and(|pid| pid != i64::from(old))
            });
            await_service(ports);
            "full reloads"
        }
        4 => {
            let check = format!(r#"{{"name": "visitor-{step}", "ttl": "1m"}}"#);
            succeed("PUT", "/v1/agent/check/register", &check);
            succeed("PUT", &format!("/v1/agent/check/pass/visitor-{step}"), "");
            succeed("PUT", &format!("/v1/agent/check/deregister/visitor-{step}"), "");
            "checks registered and removed"
        }
        _ => {
            supervisor.signal(Signal::SIGUSR1);
            ["/v3/status", "/v3/logs", "/v3/events"].into_iter().for_each(|path| succeed("GET", path, ""));
            assert_eq!(http(ports.telemetry, "GET", "/metrics", "").unwrap().0, 200);
            "rounds of queries"
        }
    }
}

fn await_service(ports: &Ports) {
    let answers = |port, path| http(port, "GET", path, "").is_ok_and(|(status, _)| status == 200);
    eventually("both ports answer", || answers(ports.web, "/page") && answers(ports.telemetry, "/metrics"));
}

/// Asserts that the log holds each line of each writer once, and gives the numbers of runs and lines.
fn count_lines(supervisor: &Supervisor) -> (usize, usize) {
    let (log, totals) = (supervisor.log(), supervisor.read("totals"));
    let mut logged = BTreeMap::<&str, Vec<usize>>::new();
    for (run, number) in log.lines().filter_map(|line| line.split_once(" numbered ")?.1.split_once(' ')) {
        logged.entry(run).or_default().push(number.parse().unwrap());
    }
    let mut lines = 0;
    for (run, total) in totals.lines().map(|line| line.split_once(' ').unwrap()) {
        let (mut numbers, total) = (logged.remove(run).unwrap_or_default(), total.parse::<usize>().unwrap());
        numbers.sort_unstable();
        assert!(numbers.iter().copied().eq(1..=total), "{run} wrote {total} lines, and {} differ", numbers.len());
        lines += total;
    }
    assert!(logged.is_empty(), "these writers were killed: {:?}", logged.keys());
    (totals.lines().count(), lines)
}

#[test]
#[ignore = "needs 20 minutes and busybox"]
fn a_soak_leaves_memory_and_descriptors_flat_and_every_line_logged_once() {
    let length = Duration::from_secs(std::env::var("SOAK_SECONDS").map_or(1200, |typed| typed.parse().unwrap()));
    let binary =
        std::path::absolute(std::env::var_os("PILOTLIGHT_SOAK_BINARY").unwrap_or(under_test().into())).unwrap();
    let (sandbox, ports) = (Sandbox::new(), Ports { web: free_port(), telemetry: free_port() });
    sandbox.write("writer.sh", WRITER);
    sandbox.write("page", "served");
    sandbox.configure(&config(&ports, 0));
    let mut supervisor = sandbox.launch(sandbox.command(&binary).args(["-config", "config.json5"]), |_| {});
    await_service(&ports);

    let (start, mut samples, mut done) = (Instant::now(), Vec::new(), BTreeMap::<&str, usize>::new());
    while start.elapsed() < length || samples.len() < 8 {
        *done.entry(operate(&supervisor, &ports, samples.len())).or_default() += 1;
        assert_eq!(http(ports.web, "GET", "/page", "").unwrap(), (200, "served".to_owned()));
        std::thread::sleep(PACE);
        eventually("no zombie is left", || supervisor.zombies() == 0);
        samples.push(Sample::of(supervisor.pid()));
    }
    assert_eq!(supervisor.stop(), 0);

    let memory = early_and_late(&samples, |sample| sample.memory_kib);
    let descriptors = early_and_late(&samples, |sample| sample.descriptors);
    let threads = early_and_late(&samples, |sample| sample.threads);
    println!("{} for {} s: {done:?}", binary.display(), start.elapsed().as_secs());
    println!("medians of the second and the last quarter:");
    println!("  anonymous memory in KiB {memory:?}, descriptors {descriptors:?}, threads {threads:?}");
    let (runs, lines) = count_lines(&supervisor);
    println!("{lines} numbered lines of {runs} runs, each logged once");
    assert!(lines > 0);
    assert!(memory.1 <= memory.0 + MEMORY_SLACK_KIB, "memory grew");
    // Short jobs hold two descriptors each while they run.
    assert!(descriptors.1 <= descriptors.0 + 6, "descriptors leaked");
    assert!(threads.1 <= threads.0 + 1, "threads leaked");
}
