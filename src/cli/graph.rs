//! What starts what, as a tree, in Mermaid or in DOT.

use std::collections::{HashMap, HashSet};
use std::fmt::Write;

use serde::Serialize;

use super::arguments::GraphFormat;
use crate::config::Config;
use crate::config::blocks::trigger::Trigger;
use crate::logs::printable;
use crate::vocabulary::duration::show_duration;
use crate::vocabulary::event::{EventKind, GLOBAL};

/// The most levels that a tree indents. A longer chain continues at the left margin.
const DEEPEST: usize = 16;

#[derive(Serialize)]
pub(super) struct Graph {
    nodes: Vec<Vertex>,
    edges: Vec<Edge>,
}

#[derive(Serialize)]
struct Vertex {
    name: String,
    /// `job`, or `source` for anything else.
    kind: &'static str,
}

#[derive(Serialize)]
struct Edge {
    from: String,
    to: String,
    label: String,
}

impl Graph {
    pub fn of(config: &Config) -> Self {
        let mut edges = Vec::new();
        for job in &config.jobs {
            let mut add =
                |from: &str, label: String| edges.push(Edge { from: from.to_owned(), to: job.name.to_string(), label });
            match &job.trigger {
                Trigger::Startup if job.depends_on.is_empty() => add("startup", String::new()),
                Trigger::Startup => {}
                Trigger::Interval { period, .. } => add("schedule", format!("every {}", show_duration(*period))),
                Trigger::Cron(schedule) => add("schedule", format!("cron {}", schedule.pattern)),
                Trigger::Each(topic) if topic.kind == EventKind::Signal => add(&topic.source, String::new()),
                Trigger::Once(topic) if &*topic.source == GLOBAL => add(topic.kind.name(), "once".to_owned()),
                Trigger::Each(topic) if &*topic.source == GLOBAL => add(topic.kind.name(), "each".to_owned()),
                Trigger::Once(topic) => add(&topic.source, format!("once {}", topic.kind)),
                Trigger::Each(topic) => add(&topic.source, format!("each {}", topic.kind)),
            }
            for needed in job.depends_on.iter() {
                add(&needed.source, format!("needs {}", needed.condition.name()));
            }
        }
        let jobs: HashSet<&str> = config.jobs.iter().map(|job| &*job.name).collect();
        let sources = edges
            .iter()
            .map(|edge| &*edge.from)
            .chain(config.extensions.iter().map(|extension| extension.name))
            .filter(|name| !jobs.contains(name));
        let mut seen = HashSet::new();
        let names = sources.chain(config.jobs.iter().map(|job| &*job.name)).filter(|name| seen.insert(*name));
        let nodes = names
            .map(|name| Vertex { name: name.to_owned(), kind: if jobs.contains(name) { "job" } else { "source" } })
            .collect();
        Self { nodes, edges }
    }

    pub fn draw(&self, format: GraphFormat) -> String {
        // Names go only into labels, so that none can be taken for syntax.
        let ids: HashMap<&str, usize> = self.nodes.iter().enumerate().map(|(id, node)| (&*node.name, id)).collect();
        let nodes = self.nodes.iter().enumerate();
        let edges = self.edges.iter().map(|edge| (ids[&*edge.from], ids[&*edge.to], &*edge.label));
        let lines: Vec<String> = match format {
            GraphFormat::Tree => return self.tree(),
            GraphFormat::Mermaid => {
                let node = |(id, node): (usize, &Vertex)| match node.kind {
                    "job" => format!("  n{id}[{}]", mermaid(&node.name)),
                    _ => format!("  n{id}([{}])", mermaid(&node.name)),
                };
                let edge = |(from, to, label): (_, _, &str)| match label {
                    "" => format!("  n{from} --> n{to}"),
                    _ => format!("  n{from} -->|{}| n{to}", mermaid(label)),
                };
                ["flowchart LR".to_owned()].into_iter().chain(nodes.map(node)).chain(edges.map(edge)).collect()
            }
            GraphFormat::Dot => {
                let node = |(id, node): (usize, &Vertex)| {
                    format!(
                        "  n{id} [label={}, shape={}];",
                        dot(&node.name),
                        if node.kind == "job" { "box" } else { "ellipse" }
                    )
                };
                let edge = |(from, to, label)| format!("  n{from} -> n{to} [label={}];", dot(label));
                ["digraph pilotlight {\n  rankdir=LR;".to_owned()]
                    .into_iter()
                    .chain(nodes.map(node))
                    .chain(edges.map(edge))
                    .chain(["}".to_owned()])
                    .collect()
            }
        };
        lines.join("\n") + "\n"
    }

    fn tree(&self) -> String {
        let mut below = HashMap::<&str, Vec<&Edge>>::new();
        for edge in self.edges.iter() {
            below.entry(&edge.from).or_default().push(edge);
        }
        let mut drawing = Drawing { below, deferred: Vec::new(), shown: HashSet::new(), text: String::new() };
        // `nodes` lists the sources first. A job that is not reached from any source is part of a cycle.
        for node in &self.nodes {
            drawing.deferred.extend(drawing.shown.insert(&node.name).then_some(&*node.name));
            while let Some(root) = drawing.deferred.pop() {
                let _ = writeln!(drawing.text, "{}", printable(root));
                drawing.branches(root, "", 1);
            }
        }
        drawing.text
    }
}

struct Drawing<'a> {
    /// The edges that are still to be drawn.
    below: HashMap<&'a str, Vec<&'a Edge>>,
    deferred: Vec<&'a str>,
    shown: HashSet<&'a str>,
    text: String,
}

impl<'a> Drawing<'a> {
    fn branches(&mut self, name: &'a str, indent: &str, depth: usize) {
        let edges = self.below.remove(name).unwrap_or_default();
        for (position, edge) in edges.iter().enumerate() {
            let (fork, trunk) = if position + 1 == edges.len() { ("└─", "   ") } else { ("├─", "│  ") };
            let label = if edge.label.is_empty() { String::new() } else { format!("  ({})", printable(&edge.label)) };
            let is_first = self.shown.insert(&edge.to);
            let goes_on = is_first && depth == DEEPEST && self.below.contains_key(&*edge.to);
            let _ =
                writeln!(self.text, "{indent}{fork} {}{label}{}", printable(&edge.to), if goes_on { " …" } else { "" });
            if goes_on {
                self.deferred.push(&edge.to);
            } else if is_first {
                self.branches(&edge.to, &format!("{indent}{trunk}"), depth + 1);
            }
        }
    }
}

fn mermaid(text: &str) -> String {
    let escape = |c: char| {
        if c.is_alphanumeric() || " ._-/".contains(c) { c.to_string() } else { format!("#{};", u32::from(c)) }
    };
    format!("\"{}\"", printable(text).chars().map(escape).collect::<String>())
}

fn dot(text: &str) -> String {
    format!("\"{}\"", printable(text).replace('\\', "\\\\").replace('"', "\\\""))
}
