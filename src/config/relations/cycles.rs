//! Jobs that wait for one another, and alias checks that follow one another.

use std::collections::{HashMap, HashSet};

use super::graph::{JobGraph, Relation};
use crate::config::Config;
use crate::config::blocks::check::CheckSpec;
use crate::config::blocks::job::JobSpec;
use crate::config::document::Place;

pub(in crate::config) fn check(config: &Config, jobs: &[(JobSpec, Place<'_>)]) {
    let place_of = |name: &str| jobs.iter().find(|(job, _)| &*job.name == name).map(|(_, place)| *place);
    let graph = JobGraph::of(&Vec::from_iter(jobs.iter().map(|(job, _)| job)));
    let named = |relation| graph.edges(relation).map(|edge| (graph.name(edge.from), graph.name(edge.to)));
    let needs = || named(Relation::DependsOn);
    if let Some(cycle) = find_cycle(needs()) {
        let message = format!("these jobs depend on one another: {}", cycle.join(" -> "));
        if let Some(place) = place_of(cycle[0]) {
            place.key("dependsOn").error(&message);
        }
    } else if let Some(cycle) = find_cycle(needs().chain(named(Relation::Trigger))) {
        let message = format!("these jobs wait for one another, so none starts by itself: {}", cycle.join(" -> "));
        let steps: HashSet<(&str, &str)> = cycle.windows(2).map(|pair| (pair[0], pair[1])).collect();
        let through_depends_on = needs().any(|step| steps.contains(&step));
        match place_of(cycle[0]) {
            Some(place) if through_depends_on => place.error(message),
            Some(place) => place.key("when").warn(|| message),
            None => {}
        }
    }

    // A contradiction between a job and a key of its own `dependsOn` is reported there, as an error.
    for ((_, place), (needed, _)) in graph.outranked().iter().map(|(job, needed)| (&jobs[*job], &jobs[*needed])) {
        if !place.key("dependsOn").entries().any(|(name, _)| name == &*needed.name) {
            place.key("priority").warn(|| {
                format!(
                    "it waits for `{}`, so it starts later and stops sooner despite its lower `priority`",
                    needed.name
                )
            });
        }
    }

    if let Some(cycle) = alias_cycle(
        jobs.iter().map(|(job, _)| job),
        config.checks.iter().chain(&config.folder_checks).map(|check| &**check),
    ) && let Some(place) = place_of(cycle[0])
    {
        place.error(describe_alias_cycle(&cycle));
    }
}

fn alias_cycle<'a>(
    jobs: impl Iterator<Item = &'a JobSpec>,
    outside: impl Iterator<Item = &'a CheckSpec>,
) -> Option<Vec<&'a str>> {
    let inside = jobs.flat_map(|job| job.checks.iter().map(|check| (&*job.name, &**check)));
    let checks = inside.chain(outside.filter_map(|check| Some((&**check.service()?, check))));
    find_cycle(checks.filter_map(|(job, check)| Some((job, &**check.local_alias()?))))
}

fn describe_alias_cycle(cycle: &[&str]) -> String {
    format!("these alias checks follow one another: {}", cycle.join(" -> "))
}

impl Config {
    /// Fails if alias checks would form a cycle, given that `outside` is every check defined outside a job.
    pub fn admit_checks<'a>(&'a self, outside: impl Iterator<Item = &'a CheckSpec>) -> Result<(), String> {
        alias_cycle(self.jobs.iter().map(|job| &**job), outside)
            .map_or(Ok(()), |cycle| Err(describe_alias_cycle(&cycle)))
    }
}

/// Returns a cycle in the edges, if there is one, with its first name repeated at the end.
fn find_cycle<'a>(edges: impl Iterator<Item = (&'a str, &'a str)>) -> Option<Vec<&'a str>> {
    let mut starts = Vec::new();
    let mut untried = HashMap::<&str, Vec<&str>>::new();
    for (from, to) in edges {
        starts.push(from);
        untried.entry(from).or_default().push(to);
    }
    for start in starts {
        let mut path = vec![start];
        let mut on_path = HashSet::from([start]);
        while let Some(&here) = path.last() {
            match untried.get_mut(here).and_then(Vec::pop) {
                Some(next) if on_path.insert(next) => path.push(next),
                Some(next) => return Some(path.into_iter().skip_while(|name| *name != next).chain([next]).collect()),
                None => {
                    on_path.remove(here);
                    path.pop();
                }
            }
        }
    }
    None
}
