//! Gathers the programs and listeners into groups, in the order in which they start.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::program::{self, Common, USUAL_PRIORITY};
use super::reader::SectionReader;
use super::values::{self, boolean, integer};
use crate::vocabulary::limits;

/// The events that a listener can ask for. A prefix that ends before a `_`, such as `TICK`, selects all that have it.
const EVENT_TYPES: [&str; 21] = [
    "PROCESS_STATE_STARTING",
    "PROCESS_STATE_RUNNING",
    "PROCESS_STATE_BACKOFF",
    "PROCESS_STATE_STOPPING",
    "PROCESS_STATE_EXITED",
    "PROCESS_STATE_STOPPED",
    "PROCESS_STATE_FATAL",
    "PROCESS_STATE_UNKNOWN",
    "SUPERVISOR_STATE_CHANGE_RUNNING",
    "SUPERVISOR_STATE_CHANGE_STOPPING",
    "TICK_5",
    "TICK_60",
    "TICK_3600",
    "PROCESS_LOG_STDOUT",
    "PROCESS_LOG_STDERR",
    "PROCESS_COMMUNICATION_STDOUT",
    "PROCESS_COMMUNICATION_STDERR",
    "REMOTE_COMMUNICATION",
    "PROCESS_GROUP_ADDED",
    "PROCESS_GROUP_REMOVED",
    "EVENT",
];
const NEVER_SENT: [&str; 4] = ["PROCESS_LOG", "PROCESS_COMMUNICATION", "REMOTE_COMMUNICATION", "PROCESS_GROUP"];
const LISTENER_PRIORITY: i64 = -1;

/// Whether the listener is the `supervisor_stdout` plugin, which makes supervisord print its programs' output.
pub(super) fn prints_output(listener: &SectionReader<'_>) -> bool {
    listener.raw("result_handler").is_some_and(|handler| handler.starts_with("supervisor_stdout:"))
}

/// The jobs, and the pools of listeners.
pub(super) fn lower(sections: &[SectionReader<'_>], common: &Common<'_>) -> (Vec<Value>, Vec<Value>) {
    let of_kind = |kind: &'static str| {
        sections.iter().filter_map(move |reader| Some((reader.section.name.strip_prefix(kind)?, reader)))
    };
    let (mut groups, mut pools, mut grouped, mut count) = (Vec::new(), Vec::new(), HashSet::new(), 0);
    let mut lower_program = |reader: &SectionReader<'_>, group: &str, priority| {
        if count > limits::INSTANCES {
            reader.error("", format!("more processes than the limit of {}", limits::INSTANCES));
            return Vec::new();
        }
        let jobs = program::lower(reader, group, priority, common);
        count += jobs.len().max(1);
        jobs
    };
    let programs: std::collections::HashMap<_, _> = of_kind("program:").collect();
    for (typed, reader) in of_kind("group:") {
        let Ok(name) = values::name(typed).map_err(|why| reader.error("", why)) else { continue };
        reader.warn_of_unknown_keys(&["programs", "priority"]);
        let (priority, mut jobs) = (reader.get("priority", integer).unwrap_or(USUAL_PRIORITY), Vec::new());
        for member in values::list(&reader.text("programs").unwrap_or_default()) {
            match programs.get(member.as_str()) {
                Some(program) => jobs.extend(lower_program(program, &name, Some(priority))),
                None if of_kind("fcgi-program:").any(|(name, _)| name == member) => {}
                None => reader.error("programs", format!("there is no [program:{member}]")),
            }
            grouped.insert(member);
        }
        groups.push((priority, name, jobs));
    }
    for (name, reader) in of_kind("program:").filter(|(name, _)| !grouped.contains(*name)) {
        let jobs = lower_program(reader, name.trim(), None);
        groups.push((
            jobs.first().and_then(|job| job["priority"].as_i64()).unwrap_or(USUAL_PRIORITY),
            name.trim().to_owned(),
            jobs,
        ));
    }
    for (name, reader) in of_kind("eventlistener:") {
        let priority = reader.get("priority", integer).unwrap_or(LISTENER_PRIORITY);
        let mut jobs = lower_program(reader, name.trim(), Some(priority));
        if prints_output(reader) {
            jobs.iter_mut().for_each(|job| job["enabled"] = false.into());
        } else {
            pools.push(lower_pool(reader, name.trim(), &jobs));
        }
        groups.push((priority, name.trim().to_owned(), jobs));
    }

    // If two groups have the same name, the first is kept. If two processes do, the last is kept.
    crate::system::sort::by(&mut groups, |a, b| (a.0, &a.1).cmp(&(b.0, &b.1)));
    let mut seen = HashSet::new();
    groups.retain(|(_, name, _)| seen.insert(name.clone()));
    let mut seen = HashSet::new();
    let mut jobs: Vec<Value> = groups
        .into_iter()
        .flat_map(|(.., jobs)| jobs)
        .rev()
        .filter(|job| seen.insert(job["name"].to_string()))
        .collect();
    jobs.reverse();
    (jobs, pools)
}

fn lower_pool(reader: &SectionReader<'_>, name: &str, jobs: &[Value]) -> Value {
    let events = values::list(&reader.text("events").unwrap_or_default().to_ascii_uppercase());
    if events.is_empty() {
        reader.error("events", "a listener needs `events`, such as `events=PROCESS_STATE_FATAL`");
    }
    for event in &events {
        if !EVENT_TYPES.iter().any(|known| known == event || known.starts_with(&format!("{event}_"))) {
            reader.error(
                "events",
                format!("`{event}` is no type of event{}", crate::system::text::suggestion(event, EVENT_TYPES)),
            );
        } else if NEVER_SENT.iter().any(|family| event.starts_with(family)) {
            reader.warn(
                "events",
                format!("`{event}` is never sent; only the states of processes and of the supervisor are, and ticks"),
            );
        }
    }
    if reader.get("redirect_stderr", boolean) == Some(true) {
        reader.error("redirect_stderr", "a listener's stdout is for its protocol, so stderr cannot go there");
    }
    if reader.raw("result_handler").is_some_and(|handler| handler != "supervisor.dispatchers:default_handler") {
        reader.warn("result_handler", "Python code is not run, so any result but `OK` rejects the event");
    }
    let size = reader.get("buffer_size", integer).unwrap_or(10);
    if size < 1 {
        reader.error("buffer_size", "expected 1 or more");
    }
    json!({"name": name, "jobs": Vec::from_iter(jobs.iter().map(|job| &job["name"])), "events": events, "bufferSize": size})
}
