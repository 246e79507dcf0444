//! The commands that compare the running groups with the file: `reread`, `update`, `avail`, `add` and `remove`.

use std::collections::{BTreeMap, BTreeSet};

use super::processes::parts;
use super::{Console, FAILED};
use crate::api::{DefinitionView, Difference};
use crate::cli::client::Ask;
use crate::cli::{CliResult, Failure};
use crate::net::escape;

/// In the order in which `update` deals with them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum GroupChange {
    Disappeared,
    Changed,
    Available,
}

/// The jobs as they run, and as the file has them.
struct Comparison {
    running: Vec<DefinitionView>,
    in_file: Vec<DefinitionView>,
    changes: BTreeMap<String, GroupChange>,
}

fn members<'a>(jobs: &'a [DefinitionView], group: &'a str) -> impl Iterator<Item = &'a DefinitionView> {
    jobs.iter().filter(move |job| parts(&job.name).0 == group)
}

impl Console {
    fn compare(&self) -> Result<Comparison, Failure> {
        let difference: Difference = self.client.json(Ask::post("/v3/apply?dryRun=true"))?;
        let (running, in_file) = (self.client.definitions(false)?, self.client.definitions(true)?);
        let groups =
            difference.changes.iter().filter(|change| change.kind == "job").map(|change| parts(&change.name).0);
        let change = |group: &str| match [&running, &in_file].map(|jobs| members(jobs, group).next().is_some()) {
            [false, _] => GroupChange::Available,
            [_, false] => GroupChange::Disappeared,
            _ => GroupChange::Changed,
        };
        let changes = groups.map(|group| (group.to_owned(), change(group))).collect();
        Ok(Comparison { running, in_file, changes })
    }

    /// Reloads only these jobs. `how` is `only` to give them the file's definitions, or `drop` to remove them.
    fn apply<'a>(&self, how: &str, jobs: impl Iterator<Item = &'a DefinitionView>) -> CliResult {
        let names: Vec<String> = jobs.map(|job| format!("{how}={}", escape(&job.name))).collect();
        names
            .chunks(100)
            .try_for_each(|part| self.client.send(Ask::post(format!("/v3/apply?{}", part.join("&"))).unhurried()))
    }

    pub(super) fn reread(&mut self, _: &[&str]) -> CliResult {
        match self.compare() {
            Ok(Comparison { changes, .. }) if changes.is_empty() => self.say("No config updates to processes"),
            Ok(Comparison { changes, .. }) => {
                for (group, change) in changes {
                    self.say(format!("{group}: {}", ["disappeared", "changed", "available"][change as usize]));
                }
            }
            Err(Failure::Error(why)) => {
                self.fail(FAILED, format!("ERROR: CANT_REREAD: {}", why.trim_start_matches("error: ")))
            }
            Err(failure) => return Err(failure),
        }
        Ok(())
    }

    pub(super) fn update(&mut self, arguments: &[&str]) -> CliResult {
        let Comparison { running, in_file, changes } = self.compare()?;
        let is_for_all = arguments.is_empty() || arguments.contains(&"all");
        for group in arguments
            .iter()
            .filter(|group| !is_for_all && members(&running, group).chain(members(&in_file, group)).next().is_none())
        {
            self.fail(FAILED, format!("ERROR: no such group: {group}"));
        }
        let chosen = changes.iter().filter(|(group, _)| is_for_all || arguments.contains(&group.as_str()));
        for (change, group) in chosen.map(|(group, change)| (*change, group)).collect::<BTreeSet<_>>() {
            // A changed group restarts as a whole, including its unchanged processes.
            if change != GroupChange::Available {
                self.apply("drop", members(&running, group))?;
                self.say(format!("{group}: stopped"));
            }
            self.apply("only", members(&in_file, group))?;
            self.say(format!("{group}: {} process group", ["removed", "updated", "added"][change as usize]));
        }
        Ok(())
    }

    pub(super) fn avail(&mut self, _: &[&str]) -> CliResult {
        let (running, mut in_file) = (self.client.definitions(false)?, self.client.definitions(true)?);
        crate::system::sort::by(&mut in_file, |a, b| parts(&a.name).1.cmp(parts(&b.name).1));
        for DefinitionView { name, autostart, priority, .. } in &in_file {
            let usage = if members(&running, parts(name).0).next().is_some() { "in use" } else { "avail" };
            let [of_group, own] = [priority.first(), priority.last()].map(|priority| priority.unwrap_or(&999));
            self.say(format!("{name:32} {usage:9} {:9} {of_group}:{own}", if *autostart { "auto" } else { "manual" }));
        }
        Ok(())
    }

    pub(super) fn add(&mut self, groups: &[&str]) -> CliResult {
        for group in groups {
            let (running, in_file) = (self.client.definitions(false)?, self.client.definitions(true)?);
            if members(&in_file, group).next().is_none() {
                self.fail(FAILED, format!("ERROR: no such process/group: {group}"));
            } else if members(&running, group).next().is_some() {
                self.say("ERROR: process group already active");
            } else {
                self.apply("only", members(&in_file, group))?;
                self.say(format!("{group}: added process group"));
            }
        }
        Ok(())
    }

    pub(super) fn remove(&mut self, groups: &[&str]) -> CliResult {
        for group in groups {
            let running = self.client.definitions(false)?;
            if members(&running, group).next().is_none() {
                self.fail(FAILED, format!("ERROR: no such process/group: {group}"));
            } else if self
                .processes()?
                .iter()
                .any(|job| parts(&job.name).0 == *group && (job.is_started() || job.pid.is_some()))
            {
                self.fail(FAILED, format!("ERROR: process/group still running: {group}"));
            } else {
                self.apply("drop", members(&running, group))?;
                self.say(format!("{group}: removed process group"));
            }
        }
        Ok(())
    }
}
