//! An extension that does as its block and its events say, and what the supervisor promises it.

use std::io::Write;
use std::time::Duration;

use pilotlight::actix::prelude::*;
use pilotlight::{Event, EventKind, Extension, Host, JobCommand, Pilotlight};
use serde_json::json;

use super::embedded::{Embedded, alone, lasting, pid_of_start};

/// What to do on an event.
#[derive(Clone, serde::Deserialize, schemars::JsonSchema)]
enum Reaction {
    Echo,
    Restart(String),
    /// Notes the event, and then takes no other for a while.
    Dawdle,
    Panic,
    Stop,
}

#[derive(Clone, Default, serde::Deserialize, schemars::JsonSchema)]
#[serde(default)]
pub struct Script {
    /// By the source whose `exitSuccess` sets it off.
    on: std::collections::BTreeMap<String, Reaction>,
    /// `new`, `started` or `finish`.
    panic_in: String,
    hang_in_finish: bool,
    subscribe_all: bool,
}

pub struct Puppet {
    script: Script,
    host: Host,
}

pub fn with_puppet() -> Pilotlight {
    Pilotlight::new().actor::<Puppet>("puppet")
}

/// A job that ends well each time that it is started by a command.
pub fn cue(name: &str) -> serde_json::Value {
    json!({"name": name, "exec": "true", "when": {"source": "SIGHUP"}})
}

fn note(line: &str) {
    writeln!(std::fs::File::options().create(true).append(true).open("notes").unwrap(), "{line}").unwrap();
}

impl Extension for Puppet {
    type Config = Script;
    const EVENTS: &[&str] = &["echo"];

    fn validate(script: &Script) -> Result<(), String> {
        if script.on.contains_key("") { Err("a source needs a name".to_owned()) } else { Ok(()) }
    }

    fn new(script: &Script, host: Host) -> Self {
        assert_ne!(script.panic_in, "new");
        script.on.keys().for_each(|source| host.subscribe(source, EventKind::ExitSuccess));
        if script.subscribe_all {
            host.subscribe_all();
        }
        Self { script: script.clone(), host }
    }

    fn finish(&mut self) -> ResponseFuture<()> {
        assert_ne!(self.script.panic_in, "finish");
        if self.script.hang_in_finish {
            return Box::pin(std::future::pending());
        }
        self.script.subscribe_all.then(|| note("finish"));
        Box::pin(async {})
    }
}

impl Actor for Puppet {
    type Context = Context<Self>;

    fn started(&mut self, _: &mut Context<Self>) {
        assert_ne!(self.script.panic_in, "started");
        self.host.set_status("ready");
    }
}

impl Handler<Event> for Puppet {
    type Result = ();

    fn handle(&mut self, event: Event, ctx: &mut Context<Self>) {
        match self.script.on.get(event.source()) {
            Some(Reaction::Echo) => {
                self.host.set_metric("echoed", 1.0);
                self.host.emit("echo", event.source());
            }
            Some(Reaction::Restart(job)) => drop(self.host.command(job, JobCommand::Restart)),
            Some(Reaction::Dawdle) => {
                note(&format!("{} {}", event.source(), event.kind()));
                ctx.wait(fut::wrap_future(tokio::time::sleep(Duration::from_millis(30))));
            }
            Some(Reaction::Panic) => panic!("as the script says"),
            Some(Reaction::Stop) => ctx.stop(),
            None => {}
        }
    }
}

#[test]
fn an_extension_commands_a_job_and_triggers_another_with_its_own_event() {
    alone(|sandbox| {
        let hook = json!({"name": "hook", "shell": "echo $PILOTLIGHT_EVENT_DETAIL >> heard",
                          "when": {"source": "puppet", "each": "echo"}});
        let config = json!({
            "extensions": {"puppet": {"on": {"kick": {"restart": "app"}, "call": "echo"}}},
            "jobs": [lasting("app", json!({})), cue("kick"), cue("call"), hook],
        });
        let supervisor = Embedded::start(with_puppet(), config);
        pid_of_start(sandbox, "app", 1);
        supervisor.command("kick", JobCommand::Start).unwrap();
        pid_of_start(sandbox, "app", 2);
        supervisor.command("call", JobCommand::Start).unwrap();
        assert_eq!(sandbox.await_lines("heard", 1), ["call"]);
        assert_eq!(supervisor.stop(), 0);
    });
}

#[test]
fn a_slow_extension_handles_each_event_once_and_all_before_it_finishes() {
    alone(|sandbox| {
        let config = json!({
            "extensions": {"puppet": {"on": {"task": "dawdle", "global": "dawdle"}, "subscribeAll": true}},
            "jobs": [{"name": "task", "exec": "true"}],
        });
        assert_eq!(Embedded::start(with_puppet(), config).0.wait(), 0);
        let notes = sandbox.lines("notes");
        assert_eq!(notes.iter().filter(|note| *note == "task exitSuccess").count(), 1, "{notes:?}");
        assert_eq!(notes[notes.len() - 3..], ["global shutdown", "global quit", "finish"]);
    });
}

#[test]
fn an_extension_that_never_finishes_is_cut_off_at_the_stop_timeout() {
    alone(|_| {
        let config = json!({"stopTimeout": "300ms", "extensions": {"puppet": {"hangInFinish": true}}});
        let supervisor = Embedded::start(with_puppet(), config);
        let asked = std::time::Instant::now();
        assert_eq!(supervisor.stop(), 0);
        assert!(asked.elapsed() >= Duration::from_millis(300));
    });
}
