//! Leaves out the jobs that `enabled` and `exclusive` rule out, and other jobs' references to them.
//!
//! It runs before the file is decoded, since a job that is left out may lack the variables that would make it valid.
//! What each job waits for is therefore taken from a draft: the job as far as it can be decoded, with no error reported.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::graph::JobGraph;
use crate::config::APP;
use crate::config::blocks::job::{JobSpec, RawJob};
use crate::config::blocks::trigger::{Condition, Dependency};
use crate::config::blocks::values::Switch;
use crate::config::document::{Document, Leaf, Place};
use crate::config::plugins::Plugins;
use crate::vocabulary::event::Name;

/// Returns, for each remaining job, the dependencies that it inherits from the jobs that are left out.
pub(in crate::config) fn leave_out_jobs(root: Place<'_>, has_command: bool) -> Vec<Vec<Dependency>> {
    let places: Vec<Place<'_>> = root.key("jobs").items().collect();
    let is_exclusive = |job: &Place<'_>| job.key("exclusive").exists() && job.key("exclusive").decode() == Some(true);
    let is_disabled =
        |job: &Place<'_>| job.key("enabled").exists() && job.key("enabled").decode().is_some_and(|Switch(on)| !on);
    let switches: Vec<[bool; 2]> = places.iter().map(|job| [is_exclusive(job), is_disabled(job)]).collect();
    if !switches.as_flattened().contains(&true) {
        return Vec::new();
    }

    let drafts: Vec<JobSpec> = places.iter().map(|place| draft(*place)).collect();
    let graph = JobGraph::of(&Vec::from_iter(&drafts));
    let (mut stays, mut needed) = (Vec::new(), None);
    for ((job, place), [is_exclusive, is_disabled]) in drafts.iter().zip(&places).zip(switches) {
        let takes_command =
            &*job.name == APP && !["exec", "shell", "runParts"].iter().any(|key| place.key(key).exists());
        if is_exclusive && !takes_command {
            place.key("exclusive").error(format!("this is for the job `{APP}`, which takes the command after `--`"));
        } else if is_exclusive && has_command {
            needed.get_or_insert_with(|| graph.needed_by(APP));
        }
        stays.push(!is_disabled && (has_command || !(is_exclusive && takes_command)));
    }
    for (job, stays) in stays.iter_mut().enumerate() {
        *stays &= needed.as_ref().is_none_or(|needed| needed[graph.node_of(job)]);
    }

    let absent = leave_out_reactions(&drafts, &mut stays);
    let mut inherited = Vec::new();
    for ((job, place), stays) in drafts.iter().zip(places).zip(stays) {
        if stays {
            forget_absent(job, place, &absent);
            inherited.push(inherited_needs(job, &absent));
        } else {
            place.set_aside();
        }
    }
    inherited
}

/// Decodes a copy of the job's values, so that no error is reported. Plugins are left out, since they should not be
/// asked about a job that may never run.
fn draft(job: Place<'_>) -> JobSpec {
    let copy = Document::from_json("", &job.to_json());
    let lower = |raw: RawJob| raw.lower(copy.root(), &Plugins::default());
    copy.root().decode().map_or_else(|| JobSpec::new("", None), lower)
}

/// The jobs that are left out, by name. A name that another job still has is not among them.
type Absent<'a> = HashMap<&'a str, &'a JobSpec>;

/// Also leaves out each job whose trigger only reacts to an absent job, as a hook's does, until none is left.
fn leave_out_reactions<'a>(jobs: &'a [JobSpec], stays: &mut [bool]) -> Absent<'a> {
    loop {
        let present: HashSet<&Name> =
            jobs.iter().zip(&*stays).filter(|(_, stays)| **stays).map(|(job, _)| &job.name).collect();
        let absent: Absent<'_> =
            jobs.iter().filter(|job| !present.contains(&job.name)).map(|job| (&*job.name, job)).collect();
        let mut is_settled = true;
        for (job, stays) in jobs.iter().zip(&mut *stays).filter(|(_, stays)| **stays) {
            if follows_absent(job, &absent) && job.trigger.as_dependency().is_none() {
                (*stays, is_settled) = (false, false);
            }
        }
        if is_settled {
            return absent;
        }
    }
}

fn follows_absent(job: &JobSpec, absent: &Absent<'_>) -> bool {
    job.trigger.topic().is_some_and(|topic| absent.contains_key(&*topic.source))
}

/// Makes decoding skip the job's references to absent jobs.
fn forget_absent(job: &JobSpec, place: Place<'_>, absent: &Absent<'_>) {
    let needed = place.key("dependsOn").entries().filter(|(name, _)| absent.contains_key(name));
    let is_absent = |name: &Place<'_>| matches!(name.leaf(), Some(Leaf::Text(name)) if absent.contains_key(name));
    let before = place.key("deploy").key("before").items().filter(is_absent);
    let trigger = follows_absent(job, absent).then(|| place.key("when"));
    needed.map(|(_, place)| place).chain(before).chain(trigger).for_each(Place::set_aside);
}

/// The dependencies that `job` inherits from the absent jobs that it waits for. If those need different conditions of
/// one source, the stronger `Condition` counts.
fn inherited_needs(job: &JobSpec, absent: &Absent<'_>) -> Vec<Dependency> {
    let mut seen: HashSet<&Name> = job.sources().collect();
    let (mut ahead, mut needs) = (Vec::from_iter(job.sources()), BTreeMap::<Name, Condition>::new());
    while let Some(name) = ahead.pop() {
        let Some(skipped) = absent.get(&**name) else { continue };
        ahead.extend(skipped.sources().filter(|source| absent.contains_key(&***source) && seen.insert(source)));
        for Dependency { source, condition } in
            skipped.depends_on.iter().cloned().chain(skipped.trigger.as_dependency())
        {
            if !absent.contains_key(&*source) && !seen.contains(&source) && source != job.name {
                needs.entry(source).and_modify(|known| *known = condition.stronger(*known)).or_insert(condition);
            }
        }
    }
    needs.into_iter().map(|(source, condition)| Dependency { source, condition }).collect()
}
