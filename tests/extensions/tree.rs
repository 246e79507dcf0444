//! Each kind of actor is made to panic while jobs run.

use pilotlight::testing::inject_panic;
use pilotlight::{EventKind, JobCommand};
use serde_json::{Value, json};

use super::actors::{cue, with_puppet};
use super::embedded::{Embedded, alone, await_children, children, lasting, pid_of_start};
use crate::support::{Sandbox, Signal, eventually, free_port, http, send};

/// A configuration with an actor of each kind. `app` depends on `db`, and has been restarted once.
struct Scene<'a> {
    supervisor: Embedded,
    sandbox: &'a Sandbox,
    telemetry: u16,
    db: i32,
    app: i32,
}

impl<'a> Scene<'a> {
    fn new(sandbox: &'a Sandbox) -> Self {
        let telemetry = free_port();
        let service =
            json!({"port": 5432, "interfaces": ["static:192.0.2.7"], "health": {"interval": "50ms", "ttl": 60}});
        let hook = |name: &str, source: &str, event: &str| {
            let when = json!({"source": source, "each": event});
            json!({"name": name, "shell": format!("echo {name} >> hooks"), "when": when})
        };
        let config = json!({
            "jobs": [
                lasting("db", service),
                lasting("app", json!({"dependsOn": {"db": "healthy"}})),
                cue("call"),
                hook("echoed", "puppet", "echo"),
                hook("app-stopped", "app", "stopped"),
                hook("db-stopping", "db", "stopping"),
            ],
            "checks": [{"id": "disk", "ttl": "10m"}],
            "watches": [{"name": "db", "interval": "10ms"}],
            "extensions": {"puppet": {"on": {"call": "echo"}}},
            "telemetry": {"port": telemetry, "interfaces": ["static:127.0.0.1"]},
        });
        let supervisor = Embedded::start(with_puppet(), config);
        assert_eq!(supervisor.request("PUT", "/v1/agent/check/pass/disk", "").0, 200);
        send(pid_of_start(sandbox, "app", 1), Signal::SIGKILL);
        let (db, app) = (pid_of_start(sandbox, "db", 1), pid_of_start(sandbox, "app", 2));
        supervisor.await_status("/jobs/1/pid", app);
        supervisor.await_status("/watches/0/instances/0/port", 5432);
        Self { supervisor, sandbox, telemetry, db, app }
    }

    /// Makes the one actor of this name panic, and waits until that has been counted.
    fn fault(&self, actor: &str, count: u64) -> Value {
        assert_eq!(inject_panic(&self.supervisor, actor), 1);
        let status = self.supervisor.await_status("/faults/0/count", count);
        assert_eq!(status["faults"][0]["actor"], actor);
        status
    }

    #[track_caller]
    fn assert_jobs_are_untouched(&self) {
        let jobs = self.supervisor.status()["jobs"].take();
        assert_eq!((&jobs[0]["pid"], &jobs[0]["restarts"]), (&json!(self.db), &json!(0)));
        assert_eq!((&jobs[1]["pid"], &jobs[1]["restarts"]), (&json!(self.app), &json!(1)));
        await_children([self.db, self.app]);
    }

    /// Puts every actor to work, and then stops.
    fn carry_on(self) {
        let (supervisor, sandbox) = (&self.supervisor, self.sandbox);
        supervisor.command("call", JobCommand::Start).unwrap();
        assert_eq!(sandbox.await_lines("hooks", 1), ["echoed"]);
        self.assert_jobs_are_untouched();

        for (verdict, instances) in [("fail", json!([])), ("pass", json!([{"address": "192.0.2.7", "port": 5432}]))] {
            assert_eq!(supervisor.request("PUT", &format!("/v1/agent/check/{verdict}/disk"), "").0, 200);
            supervisor.await_status("/watches/0/instances", instances);
        }
        send(self.app, Signal::SIGKILL);
        await_children([self.db, pid_of_start(sandbox, "app", 3)]);
        supervisor.await_status("/jobs/1/restarts", 2);

        assert_eq!(self.supervisor.stop(), 0);
        assert_eq!(sandbox.lines("db").len(), 1);
        let mut hooks = sandbox.lines("hooks");
        hooks.sort();
        assert_eq!(hooks, ["app-stopped", "db-stopping", "echoed"]);
    }
}

fn survives(actor: &str) {
    alone(|sandbox| {
        let scene = Scene::new(sandbox);
        for count in 1..=2 {
            assert_eq!(scene.fault(actor, count)["faults"][0]["failed"], false);
        }
        let metrics = http(scene.telemetry, "GET", "/metrics", "").unwrap().1;
        assert!(metrics.contains(&format!("pilotlight_actor_faults_total{{actor=\"{actor}\"}} 2")), "{metrics}");
        scene.carry_on();
    });
}

/// The budget is five faults in a minute.
fn overdraw(scene: &Scene<'_>, actor: &str) {
    (1..=5).for_each(|count| _ = scene.fault(actor, count));
    assert_eq!(inject_panic(&scene.supervisor, actor), 1);
}

fn is_given_up(actor: &str) {
    alone(|sandbox| {
        let scene = Scene::new(sandbox);
        overdraw(&scene, actor);
        scene.supervisor.await_status("/faults/0/failed", true);
        scene.assert_jobs_are_untouched();
        send(scene.app, Signal::SIGKILL);
        await_children([scene.db, pid_of_start(sandbox, "app", 3)]);
        assert_eq!(scene.supervisor.stop(), 0);
    });
}

fn ends_the_run(actor: &str) {
    alone(|sandbox| {
        let scene = Scene::new(sandbox);
        overdraw(&scene, actor);
        scene.supervisor.await_event("app", EventKind::Stopped);
        scene.supervisor.await_event("db", EventKind::Stopped);
        assert_eq!(scene.supervisor.0.wait(), 70);
        assert_eq!(children(), [0; 0]);
        assert_eq!(sandbox.lines("hooks").len(), 2);
    });
}

macro_rules! for_each_actor {
    ($module:ident, $test:ident: $($name:ident $actor:literal),*) => {
        mod $module {
            $(#[test]
            fn $name() {
                super::$test($actor);
            })*
        }
    };
}

for_each_actor!(nothing_is_lost_in_a_panic_of, survives:
    the_supervisor "supervisor", the_signal_router "signals", the_reaper "reaper", the_bus "bus",
    discovery "discovery", the_board "board", the_control_socket "control", telemetry "telemetry",
    a_job "job:app", a_service "job:db", a_waiting_job "job:echoed", a_jobs_check "check:service:db",
    a_top_level_check "check:disk", a_watch "watch:db", an_extension "extension:puppet");

for_each_actor!(jobs_run_on_after_the_spent_budget_of, is_given_up:
    discovery "discovery", the_board "board", telemetry "telemetry", a_jobs_check "check:service:db",
    a_top_level_check "check:disk", a_watch "watch:db", an_extension "extension:puppet");

for_each_actor!(an_orderly_exit_with_70_follows_the_spent_budget_of, ends_the_run:
    the_supervisor "supervisor", the_signal_router "signals", the_reaper "reaper", the_bus "bus", a_job "job:app");

#[test]
fn jobs_run_on_after_the_control_socket_is_given_up() {
    alone(|sandbox| {
        let scene = Scene::new(sandbox);
        overdraw(&scene, "control");
        eventually("it is gone", || inject_panic(&scene.supervisor, "control") == 0);
        send(scene.app, Signal::SIGKILL);
        await_children([scene.db, pid_of_start(sandbox, "app", 3)]);
        assert_eq!(scene.supervisor.stop(), 0);
    });
}

const KINDS: [&str; 12] = [
    "supervisor",
    "signals",
    "reaper",
    "bus",
    "discovery",
    "board",
    "control",
    "telemetry",
    "job",
    "check",
    "watch",
    "extension",
];

fn panic_everywhere(supervisor: &Embedded) {
    KINDS.iter().for_each(|kind| assert!(inject_panic(supervisor, kind) > 0, "there is no {kind}"));
}

#[test]
fn nothing_is_lost_when_all_actors_panic_at_once() {
    alone(|sandbox| {
        let scene = Scene::new(sandbox);
        panic_everywhere(&scene.supervisor);
        scene.carry_on();
    });
}

#[test]
fn a_process_that_dies_while_all_actors_are_down_is_reaped_and_restarted_once() {
    alone(|sandbox| {
        let mut scene = Scene::new(sandbox);
        for start in 3..=6 {
            panic_everywhere(&scene.supervisor);
            send(scene.app, Signal::SIGKILL);
            scene.app = pid_of_start(sandbox, "app", start);
            await_children([scene.db, scene.app]);
            scene.supervisor.await_status("/jobs/1/restarts", start - 1);
        }
        panic_everywhere(&scene.supervisor);
        assert_eq!(scene.supervisor.stop(), 0);
        assert_eq!(sandbox.lines("app").len(), 6);
    });
}

#[test]
fn no_run_is_lost_or_doubled_by_panics_among_quick_restarts() {
    alone(|sandbox| {
        let job = json!({"name": "churn", "shell": "echo >> runs", "restarts": 59});
        let supervisor = Embedded::start(with_puppet(), json!({"jobs": [job]}));
        for (round, actor) in ["job", "reaper", "bus", "supervisor"].iter().cycle().take(16).enumerate() {
            sandbox.await_lines("runs", 3 * round);
            inject_panic(&supervisor, actor);
        }
        let events = std::iter::from_fn(|| supervisor.next_event(crate::support::DEADLINE));
        assert_eq!(events.filter(|event| event.kind() == EventKind::ExitSuccess).count(), 60);
        assert_eq!(supervisor.stop(), 0);
        assert_eq!(sandbox.lines("runs").len(), 60);
    });
}

#[test]
fn a_rebuilt_job_keeps_its_timers() {
    alone(|sandbox| {
        let job = json!({"name": "slow", "shell": "echo $$ >> slow; exec sleep 600", "timeout": "4s"});
        let supervisor = Embedded::start(with_puppet(), json!({"jobs": [job]}));
        pid_of_start(sandbox, "slow", 1);
        assert_eq!(inject_panic(&supervisor, "job"), 1);
        supervisor.await_event("slow", EventKind::ExitFailed);
        assert_eq!(supervisor.stop(), 0);
    });
}
