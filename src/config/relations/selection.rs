//! Leaves out the jobs that `enabled` and `exclusive` rule out, and other jobs' references to them.
//!
//! It runs before the file is decoded, since a job that is left out may lack the variables that would make it valid.
//! What each job waits for is therefore taken from a draft: the job as far as it can be decoded, with no error reported.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::graph::JobGraph;
use crate::config::APP;
use crate::config::blocks::job::{JobSpec, RawJob};
use crate::config::blocks::trigger::{Condition, Dependency, Topic};
use crate::config::blocks::values::Switch;
use crate::config::document::{Document, Leaf, Place};
use crate::config::plugins::Plugins;
use crate::vocabulary::event::{EventKind, GLOBAL, Name};

/// What a job waits for in place of the jobs that are left out.
pub(in crate::config) struct Inheritance {
    needs: Vec<Dependency>,
    /// The job's own `when.timeout`, which goes on limiting the wait even if its `when` names an absent job.
    timeout: Option<Duration>,
}

impl Inheritance {
    /// Of several conditions on one source, the strongest counts.
    pub fn pass_to(self, job: &mut JobSpec) {
        if self.needs.is_empty() {
            return;
        }
        job.trigger_timeout = self.timeout;
        job.depends_on.extend(self.needs);
        let order = |a: &Dependency, b: &Dependency| {
            a.source.cmp(&b.source).then(b.condition.strength().cmp(&a.condition.strength()))
        };
        crate::system::sort::by(&mut job.depends_on, order);
        job.depends_on.dedup_by(|weaker, stronger| weaker.source == stronger.source);
    }
}

/// Returns the inheritance of each remaining job.
pub(in crate::config) fn leave_out_jobs(root: Place<'_>, has_command: bool) -> Vec<Inheritance> {
    let places: Vec<Place<'_>> = root.key("jobs").items().collect();
    let is_exclusive = |job: &Place<'_>| job.key("exclusive").exists() && job.key("exclusive").decode() == Some(true);
    let is_disabled =
        |job: &Place<'_>| job.key("enabled").exists() && job.key("enabled").decode().is_some_and(|Switch(on)| !on);
    let switches: Vec<[bool; 2]> = places.iter().map(|job| [is_exclusive(job), is_disabled(job)]).collect();
    if !switches.as_flattened().contains(&true) {
        return Vec::new();
    }

    let drafts: Vec<JobDraft> = places.iter().map(|place| JobDraft::of(*place)).collect();
    let (mut stays, mut runs_exclusively) = (Vec::new(), false);
    for ((job, place), [is_exclusive, is_disabled]) in drafts.iter().zip(&places).zip(switches) {
        let takes_command =
            &*job.spec.name == APP && !["exec", "shell", "runParts"].iter().any(|key| place.key(key).exists());
        if is_exclusive && !takes_command {
            place.key("exclusive").error(format!("this is for the job `{APP}`, which takes the command after `--`"));
        } else if is_exclusive && has_command {
            runs_exclusively = true;
        }
        stays.push(!is_disabled && (has_command || !(is_exclusive && takes_command)));
    }
    if runs_exclusively {
        let graph = JobGraph::of(&Vec::from_iter(drafts.iter().map(|job| &job.spec)));
        let needed = graph.needed_by(APP);
        for (job, stays) in stays.iter_mut().enumerate() {
            *stays &= needed[graph.node_of(job)];
        }
    }

    let absent = leave_out_reactions(&drafts, &mut stays);
    let mut inherited = Vec::new();
    for ((job, place), stays) in drafts.iter().zip(places).zip(stays) {
        if stays {
            forget_absent(job, place, &absent);
            inherited.push(Inheritance { needs: inherited_needs(job, &absent), timeout: job.spec.trigger_timeout });
        } else {
            place.set_aside();
        }
    }
    inherited
}

struct JobDraft {
    spec: JobSpec,
    /// What it waits for in the order of the file, each with its condition where that is a valid one.
    waits_for: Vec<(Name, Option<Condition>)>,
}

impl JobDraft {
    /// Decodes a copy of the job's values, so that no error is reported. Plugins are left out, since they should not be
    /// asked about a job that may never run.
    fn of(job: Place<'_>) -> Self {
        let copy = Document::from_json("", &job.to_json());
        let lower = |raw: RawJob| raw.lower(copy.root(), &Plugins::default());
        let mut spec = copy.root().decode().map_or_else(|| JobSpec::new("", None), lower);

        // A condition on an absent job may be invalid, as when its variable is unset, and the order must still hold.
        let valid: HashMap<Name, Condition> =
            spec.depends_on.drain(..).map(|needed| (needed.source, needed.condition)).collect();
        let mut waits_for = Vec::new();
        for source in job.key("dependsOn").entries().map(|(name, _)| Name::from(name)) {
            let condition = valid.get(&source).copied();
            waits_for.push((source.clone(), condition));
            spec.depends_on.push(Dependency { source, condition: condition.unwrap_or(Condition::Attempted) });
        }
        waits_for.extend(spec.trigger.topic().map(|topic| (topic.source.clone(), spec.trigger.condition())));
        Self { spec, waits_for }
    }

    fn follows_absent(&self, absent: &Absent<'_>) -> bool {
        // The supervisor's own events go on, even where a job of its name is left out.
        let is_supervisors = |topic: &Topic| &*topic.source == GLOBAL && EventKind::OF_SUPERVISOR.contains(&topic.kind);
        self.spec.trigger.topic().is_some_and(|topic| absent.contains_key(&*topic.source) && !is_supervisors(topic))
    }
}

/// The jobs that are left out, by name. A name that another job still has is not among them.
type Absent<'a> = HashMap<&'a str, &'a JobDraft>;

/// Also leaves out each job whose trigger only reacts to an absent job, as a hook's does, until none is left.
fn leave_out_reactions<'a>(jobs: &'a [JobDraft], stays: &mut [bool]) -> Absent<'a> {
    loop {
        let present: HashSet<&Name> =
            jobs.iter().zip(&*stays).filter(|(_, stays)| **stays).map(|(job, _)| &job.spec.name).collect();
        let absent: Absent<'_> =
            jobs.iter().filter(|job| !present.contains(&job.spec.name)).map(|job| (&*job.spec.name, job)).collect();
        let mut is_settled = true;
        for (job, stays) in jobs.iter().zip(&mut *stays).filter(|(_, stays)| **stays) {
            if job.follows_absent(&absent) && job.spec.trigger.condition().is_none() {
                (*stays, is_settled) = (false, false);
            }
        }
        if is_settled {
            return absent;
        }
    }
}

/// Makes decoding skip the job's references to absent jobs.
fn forget_absent(job: &JobDraft, place: Place<'_>, absent: &Absent<'_>) {
    let needed = place.key("dependsOn").entries().filter(|(name, _)| absent.contains_key(name));
    let is_absent = |name: &Place<'_>| matches!(name.leaf(), Some(Leaf::Text(name)) if absent.contains_key(name));
    let before = place.key("deploy").key("before").items().filter(is_absent);
    let trigger = job.follows_absent(absent).then(|| place.key("when"));
    needed.map(|(_, place)| place).chain(before).chain(trigger).for_each(Place::set_aside);
}

/// The conditions of every absent job that `job` waits for, directly or through other absent jobs.
fn inherited_needs(job: &JobDraft, absent: &Absent<'_>) -> Vec<Dependency> {
    let mut ahead: Vec<&Name> = job.waits_for.iter().map(|(source, _)| source).collect();
    let (mut seen, mut needs) = (HashSet::new(), Vec::new());
    while let Some(name) = ahead.pop() {
        let Some(skipped) = absent.get(&**name).filter(|_| seen.insert(name)) else { continue };
        for (source, condition) in &skipped.waits_for {
            if absent.contains_key(&**source) {
                ahead.push(source);
            } else if *source != job.spec.name {
                needs.extend(condition.map(|condition| Dependency { source: source.clone(), condition }));
            }
        }
    }
    needs
}
