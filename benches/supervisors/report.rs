//! The results as Markdown and as JSON.

use serde_json::{Map, Value, json};

use crate::figures::{Figure, Results, Summary, rounded};
use crate::peers::Peer;
use crate::targets::Verdict;

const LEGEND: &str = "Each cell is a median, with the least and the greatest sample where there are several.\n";

fn table(header: Vec<String>, rows: impl Iterator<Item = Vec<String>>) -> String {
    let rule = vec!["---".to_owned(); header.len()];
    [header, rule].into_iter().chain(rows).map(|cells| format!("| {} |\n", cells.join(" | "))).collect()
}

fn title(figure: Figure) -> String {
    format!("{figure} ({})", figure.unit())
}

fn cell(samples: &[f64]) -> String {
    let Summary { least, median, most } = Summary::of(samples);
    if least == most {
        rounded(median)
    } else {
        format!("{} ({}–{})", rounded(median), rounded(least), rounded(most))
    }
}

pub fn markdown(results: &Results, verdicts: &[Verdict]) -> String {
    let peers = results.peers();
    let figures = results.rows.iter().map(|(figure, row)| {
        let cells = peers.iter().map(|peer| row.get(peer).map(|samples| cell(samples)).unwrap_or_default());
        [title(*figure)].into_iter().chain(cells).collect()
    });
    let targets = verdicts.iter().filter(|verdict| verdict.measured.is_some()).map(|verdict| {
        let number = |value: Option<f64>| value.map(rounded).unwrap_or_default();
        let holds = verdict.holds.map_or("nothing to compare with", |holds| if holds { "yes" } else { "**no**" });
        vec![
            title(verdict.figure),
            verdict.target.into(),
            number(verdict.limit),
            number(verdict.measured),
            holds.into(),
        ]
    });
    let mut parts = vec![
        table(["Measure".to_owned()].into_iter().chain(peers.iter().map(Peer::to_string)).collect(), figures),
        LEGEND.to_owned(),
        table(["Measure", "Target", "Limit", "Pilotlight", "Holds"].map(String::from).into(), targets),
    ];
    let count = |holds| verdicts.iter().filter(|verdict| verdict.holds == holds).count();
    parts.push(format!(
        "Targets: {} met, {} missed, {} not measured.\n",
        count(Some(true)),
        count(Some(false)),
        count(None)
    ));
    parts.extend(results.failures.iter().map(|(peer, failure)| format!("{peer} failed at {failure}\n")));
    parts.join("\n")
}

/// A hang, and a figure that was not measured, are `null`.
pub fn json(results: &Results, verdicts: &[Verdict]) -> Value {
    let summarise = |(peer, samples): (&Peer, &Vec<f64>)| {
        let Summary { least, median, most } = Summary::of(samples);
        (peer.to_string(), json!({"median": median, "min": least, "max": most, "samples": samples}))
    };
    let figures = results.rows.iter().map(|(figure, row)| {
        json!({"measure": figure.to_string(), "unit": figure.unit(), "peers": Map::from_iter(row.iter().map(summarise))})
    });
    let targets = verdicts.iter().map(|Verdict { figure, target, measured, limit, holds }| {
        json!({"measure": figure.to_string(), "target": target, "limit": limit, "measured": measured, "holds": holds})
    });
    let failures = results.failures.iter().map(|(peer, failure)| json!({"peer": peer.to_string(), "failure": failure}));
    json!({"figures": Value::from_iter(figures), "targets": Value::from_iter(targets), "failures": Value::from_iter(failures)})
}
