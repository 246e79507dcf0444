//! Event dispatch, the log path and loading a configuration, through the public API.

use std::hint::black_box;
use std::time::Duration;

use criterion::{BatchSize, BenchmarkId, Criterion, SamplingMode, Throughput};
use pilotlight::actix::prelude::*;
use pilotlight::{Event, EventKind, Extension, Host, JobCommand, Pilotlight, Running};
use serde_json::{Value, json};

const JOB_COUNTS: [usize; 3] = [10, 1000, 9000];
const EVENTS: u64 = 1000;
const LINES: usize = 100_000;

/// Takes in events, so that none pile up, until this one.
fn wait_for(supervisor: &Running, source: &str, kind: EventKind) {
    let mut events = std::iter::from_fn(|| supervisor.next_event(Duration::from_secs(60)));
    assert!(events.any(|event| event.source() == source && event.kind() == kind), "{source} never emitted {kind}");
}

/// A job that keeps the supervisor from exiting.
fn anchor() -> Value {
    json!({"name": "anchor", "exec": ["sleep", "3600"]})
}

fn load_configuration(criterion: &mut Criterion) {
    let job = |index: usize| {
        let mut job = json!({
            "name": format!("job{index}"),
            "exec": ["server", "--shard", index.to_string()],
            "restarts": "unlimited",
            "health": {"http": format!("http://127.0.0.1:8080/{index}"), "interval": "5s"},
        });
        if index > 0 {
            job["when"] = json!({"source": format!("job{}", index / 2), "once": "healthy"});
        }
        job
    };
    let mut group = criterion.benchmark_group("load");
    group.sampling_mode(SamplingMode::Flat);
    for count in JOB_COUNTS {
        let (pilotlight, text) =
            (Pilotlight::new(), format!("{:#}", json!({"jobs": Value::from_iter((0..count).map(job))})));
        group.throughput(Throughput::Elements(count as u64));
        group.bench_function(BenchmarkId::new("jobs", count), |bencher| {
            bencher.iter(|| pilotlight.validate(black_box(&text)).unwrap());
        });
    }
}

/// Each time the job `whistle` succeeds, it sends itself `EVENTS` events, one after the other.
struct Rally {
    host: Host,
    left: u64,
}

#[derive(serde::Deserialize, schemars::JsonSchema)]
struct NoSettings {}

impl Extension for Rally {
    type Config = NoSettings;
    const EVENTS: &[&str] = &["begun", "ball", "over"];

    fn new(_: &NoSettings, host: Host) -> Self {
        host.subscribe("whistle", EventKind::ExitSuccess);
        host.subscribe("rally", EventKind::Custom("ball"));
        Self { host, left: 0 }
    }
}

impl Actor for Rally {
    type Context = Context<Self>;
}

impl Handler<Event> for Rally {
    type Result = ();

    fn handle(&mut self, event: Event, _: &mut Context<Self>) {
        if event.kind() == EventKind::ExitSuccess {
            self.left = EVENTS;
            self.host.emit("begun", "");
        } else {
            self.left -= 1;
        }
        self.host.emit(if self.left > 0 { "ball" } else { "over" }, "");
    }
}

/// The time of a rally, by its events' own times, which leave out the start of `whistle`.
fn rally(supervisor: &Running) -> Duration {
    supervisor.command("whistle", JobCommand::Start).unwrap();
    let mut events = std::iter::from_fn(|| supervisor.next_event(Duration::from_secs(60)));
    let mut time_of = |name| events.find(|event| event.kind().name() == name).expect("the rally has stalled").time();
    let begun = time_of("begun");
    time_of("over").duration_since(begun).unwrap()
}

fn start_rally(jobs: usize) -> Running {
    let waiting =
        |name: String| json!({"name": name, "exec": "true", "when": {"source": "global", "once": "enterMaintenance"}});
    let mut jobs: Vec<_> = (2..jobs).map(|index| waiting(format!("job{index}"))).collect();
    jobs.extend([waiting("whistle".into()), anchor()]);
    let config = json!({"jobs": jobs, "extensions": {"rally": {}}, "logging": {"level": "ERROR"}});
    let supervisor = Pilotlight::new().actor::<Rally>("rally").start(config).unwrap();
    wait_for(&supervisor, "anchor", EventKind::Started);
    supervisor
}

fn dispatch_events(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("dispatch");
    group.sampling_mode(SamplingMode::Flat).throughput(Throughput::Elements(EVENTS));
    for count in JOB_COUNTS {
        // Started on first use, so that a filter spares the work.
        let supervisor = std::cell::LazyCell::new(|| start_rally(count));
        group.bench_function(BenchmarkId::new("jobs", count), |bencher| {
            let supervisor = &*supervisor;
            bencher.iter_custom(|times| (0..times).map(|_| rally(supervisor)).sum());
        });
    }
}

/// A supervisor's whole life, which is the only way to know that the last line is in the file.
fn log_lines(criterion: &mut Criterion) {
    let folder = tempfile::tempdir().unwrap();
    let (input, log) = (folder.path().join("input"), folder.path().join("log"));
    std::fs::write(&input, format!("{}\n", "x".repeat(99)).repeat(LINES)).unwrap();

    let mut group = criterion.benchmark_group("log");
    group.sampling_mode(SamplingMode::Flat).throughput(Throughput::Bytes(LINES as u64 * 100));
    for format in ["default", "text", "json"] {
        let config = json!({"jobs": [{"name": "printer", "exec": ["cat", input]}], "logging": {"format": format, "output": log}});
        let prepare = || {
            std::fs::write(&log, "").unwrap();
            config.clone()
        };
        group.bench_function(format, |bencher| {
            let run = |config| assert_eq!(Pilotlight::new().start(config).unwrap().wait(), 0);
            bencher.iter_batched(prepare, run, BatchSize::PerIteration);
            let lines = memchr::memchr_iter(b'\n', &std::fs::read(&log).unwrap()).count();
            assert!(lines >= LINES, "only {lines} lines reached the log");
        });
    }
}

fn main() {
    let brief = Criterion::default().sample_size(10).warm_up_time(Duration::from_millis(500));
    let mut criterion = brief.measurement_time(Duration::from_secs(2)).configure_from_args();
    load_configuration(&mut criterion);
    dispatch_events(&mut criterion);
    log_lines(&mut criterion);
    criterion.final_summary();
}
