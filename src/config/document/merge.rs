//! Merges included documents into the one that includes them.

use std::collections::HashMap;

use super::node::{Node, Value};
use super::{Document, same_key};

/// Maps whose keys the user chooses, and which are therefore compared exactly, not by `same_key`. Maps nested in these,
/// as in an extension's block, are treated the same way.
const FREE_MAPS: [&str; 8] =
    ["env", "envDefaults", "envFromFile", "dependsOn", "meta", "header", "extensions", "catalog"];
/// Groups of mutually exclusive keys of a job. A key in a later file removes the other keys of its group.
const RIVALS: [&[&str]; 3] = [&["exec", "shell", "runParts"], &["restarts", "restart"], &["user", "userIfRoot"]];
const TOP_LEVEL_LISTS: [&str; 3] = ["checks", "check", "watches"];

#[derive(Clone, Copy, PartialEq)]
enum MergeContext {
    Root,
    /// Outside a job, where lists are appended.
    Setting,
    OfJob,
    Free,
}

impl Document {
    /// Merges `documents` into this one in order. Later values override earlier ones.
    pub fn absorb(&mut self, documents: Vec<Self>) {
        for mut later in documents {
            let (start, last) = self.included.last().map_or((0, &self.rendering), |(start, text)| (*start, text));
            let start = start + last.output().len() + 1;
            later.root.shift(start);
            self.included.push((start, later.rendering));
            self.included.extend(later.included.into_iter().map(|(inner, text)| (start + inner, text)));
            self.errors.get_mut().extend(later.errors.into_inner());
            self.warnings.get_mut().extend(later.warnings.into_inner());
            if matches!(later.root.value, Value::Map(_)) {
                merge(&mut self.root, later.root, MergeContext::Root);
            }
        }
    }
}

fn take_items(node: &mut Node) -> Vec<Node> {
    let is_empty = node.items().is_empty();
    match std::mem::replace(&mut node.value, Value::Null) {
        _ if is_empty => Vec::new(),
        Value::List(items) => items.into(),
        value => vec![Node::new(node.offset(), value)],
    }
}

fn merge(earlier: &mut Node, later: Node, block: MergeContext) {
    let (entries, additions) = match (&mut earlier.value, later) {
        (Value::Map(entries), Node { value: Value::Map(additions), .. }) => (entries, additions),
        (Value::List(_), later @ Node { value: Value::List(_), .. }) if block != MergeContext::OfJob => {
            return append(earlier, later);
        }
        (_, later) => return *earlier = later,
    };
    let mut merged = Vec::from(std::mem::take(entries));
    for rivals in RIVALS.iter().filter(|_| block == MergeContext::OfJob) {
        let is_rival = |key: &str| rivals.iter().any(|rival| same_key(rival, key));
        if let Some((new, _)) = additions.iter().find(|(key, _)| is_rival(key)) {
            merged.retain(|(key, _)| !is_rival(key) || same_key(key, new));
        }
    }
    for (key, node) in additions {
        let is_one_of = |keys: &[&str]| keys.iter().any(|known| same_key(known, &key));
        let is_same = |other: &str| if block == MergeContext::Free { *other == *key } else { same_key(other, &key) };
        match (merged.iter_mut().rfind(|(other, _)| is_same(other)), block) {
            (None, _) => merged.push((key, node)),
            (Some((_, known)), MergeContext::Root) if is_one_of(&["jobs"]) => merge_jobs(known, node),
            (Some((_, known)), MergeContext::Root) if is_one_of(&TOP_LEVEL_LISTS) => append(known, node),
            (Some((_, known)), _) if is_one_of(&FREE_MAPS) => merge(known, node, MergeContext::Free),
            (Some((_, known)), MergeContext::OfJob) => merge(known, node, MergeContext::OfJob),
            (Some((_, known)), MergeContext::Free) => merge(known, node, MergeContext::Free),
            (Some((_, known)), MergeContext::Root | MergeContext::Setting) => merge(known, node, MergeContext::Setting),
        }
    }
    *entries = merged.into();
}

fn append(earlier: &mut Node, mut later: Node) {
    earlier.value = Value::List(take_items(earlier).into_iter().chain(take_items(&mut later)).collect());
}

fn merge_jobs(earlier: &mut Node, mut later: Node) {
    let name_of = |job: &Node| Some(job.entries().iter().rfind(|(key, _)| same_key(key, "name"))?.1.text()?.to_owned());
    let mut jobs = take_items(earlier);
    let positions: HashMap<String, usize> =
        jobs.iter().enumerate().filter_map(|(at, job)| Some((name_of(job)?, at))).collect();
    for job in take_items(&mut later) {
        match name_of(&job).and_then(|name| positions.get(&name)) {
            Some(position) => merge(&mut jobs[*position], job, MergeContext::OfJob),
            None => jobs.push(job),
        }
    }
    earlier.value = Value::List(jobs.into());
}
