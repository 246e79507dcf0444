//! Leaves out the jobs that `enabled` and `exclusive` rule out, and what other jobs say of them.
//!
//! It runs before decoding, so a job that is left out may lack the variables that would make it valid.

use std::collections::{HashMap, HashSet};

use crate::config::APP;
use crate::config::blocks::trigger::Dependency;
use crate::config::blocks::values::Switch;
use crate::config::document::{Leaf, Place};

fn text_at(place: Place<'_>) -> Option<&str> {
    if let Leaf::Text(text) = place.leaf()? { Some(text) } else { None }
}

fn name_of(job: Place<'_>) -> &str {
    text_at(job.key("name")).unwrap_or_default()
}

/// Gives, for each job that remains, what it now waits for in place of those that are left out.
pub(in crate::config) fn leave_out_jobs(root: Place<'_>, has_command: bool) -> Vec<Vec<Dependency>> {
    let jobs: Vec<Place<'_>> = root.key("jobs").items().collect();
    let is_exclusive = |job: &Place<'_>| job.key("exclusive").exists() && job.key("exclusive").decode() == Some(true);
    let mut chosen = None;
    for job in jobs.iter().copied().filter(is_exclusive) {
        if name_of(job) != APP || ["exec", "shell", "runParts"].iter().any(|key| job.key(key).exists()) {
            job.key("exclusive").error(format!("this is for the job `{APP}`, which takes the command after `--`"));
        } else if has_command {
            chosen = Some(needed_by_app(&jobs));
        } else {
            job.set_aside();
        }
    }
    for job in &jobs {
        let is_disabled = job.key("enabled").exists() && job.key("enabled").decode().is_some_and(|Switch(on)| !on);
        if is_disabled || chosen.as_ref().is_some_and(|chosen| !chosen.contains(name_of(*job))) {
            job.set_aside();
        }
    }
    let mut count = jobs.len();
    while std::mem::replace(&mut count, root.key("jobs").items().count()) != count {
        forget_absent(&jobs, root);
    }
    let present: HashSet<&str> =
        if count < jobs.len() { root.key("jobs").items().map(name_of).collect() } else { return Vec::new() };
    let absent = jobs.iter().map(|job| (name_of(*job), *job)).filter(|(name, _)| !present.contains(name)).collect();
    root.key("jobs").items().map(|job| inherited_needs(job, &absent)).collect()
}

/// The order that ran through an absent job still holds.
fn inherited_needs(job: Place<'_>, absent: &HashMap<&str, Place<'_>>) -> Vec<Dependency> {
    let named = |job: Place<'_>| {
        let when = job.key("when");
        let of_trigger = text_at(when.key("source")).map(|source| (source.to_owned(), when.key("once").to_json()));
        job.key("dependsOn").to_json().as_object().cloned().into_iter().flatten().chain(of_trigger)
    };
    let (mut ahead, mut seen): (Vec<_>, HashSet<_>) = named(job).map(|(name, _)| (name.clone(), name)).unzip();
    let mut needs = Vec::new();
    while let Some(name) = ahead.pop() {
        for (source, state) in
            absent.get(&*name).into_iter().flat_map(|job| named(*job)).filter(|(source, _)| seen.insert(source.clone()))
        {
            match serde_json::from_value(state) {
                _ if absent.contains_key(&*source) => ahead.push(source),
                Ok(condition) if source != name_of(job) => needs.push(Dependency { source: source.into(), condition }),
                _ => {}
            }
        }
    }
    needs
}

fn needed_by_app<'a>(jobs: &[Place<'a>]) -> HashSet<&'a str> {
    let mut needs = HashMap::<&str, Vec<&str>>::new();
    for job in jobs {
        let named = job.key("deploy").key("before").items().chain([job.key("when").key("source")]).filter_map(text_at);
        needs
            .entry(name_of(*job))
            .or_default()
            .extend(job.key("dependsOn").entries().map(|(name, _)| name).chain(named));
    }
    let (mut needed, mut ahead) = (HashSet::new(), vec![APP]);
    while let Some(name) = ahead.pop() {
        needed.insert(name);
        ahead.extend(needs.remove(name).unwrap_or_default());
    }
    needed
}

/// A job that waits for an absent one to be ready starts at once. One that would react to it is left out too.
fn forget_absent(all: &[Place<'_>], root: Place<'_>) {
    let present: HashSet<&str> = root.key("jobs").items().map(name_of).collect();
    let absent: HashSet<&str> = all.iter().copied().map(name_of).filter(|name| !present.contains(name)).collect();
    let names_absent = |place: Place<'_>| text_at(place).is_some_and(|name| absent.contains(name));
    for job in root.key("jobs").items() {
        let needed = job.key("dependsOn").entries().filter(|(name, _)| absent.contains(name)).map(|(_, place)| place);
        needed
            .chain(job.key("deploy").key("before").items().filter(|name| names_absent(*name)))
            .for_each(Place::set_aside);
        let when = job.key("when");
        if names_absent(when.key("source")) {
            let is_readiness = |event: &str| {
                ["started", "healthy", "exitSuccess"].iter().any(|ready| ready.eq_ignore_ascii_case(event))
            };
            if text_at(when.key("once")).is_some_and(is_readiness) { when } else { job }.set_aside();
        }
    }
}
