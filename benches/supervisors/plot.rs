//! An SVG of start time and memory against the number of jobs, on logarithmic axes.

use std::collections::BTreeMap;

use crate::figures::{Figure, Results, Summary, grouped};
use crate::peers::Peer;

const WIDTH: f64 = 350.0;
const HEIGHT: f64 = 270.0;

/// For each peer, the number of jobs and what was measured with them.
type Curves = BTreeMap<Peer, Vec<(f64, Summary)>>;

pub fn scaling(results: &Results) -> String {
    let starts = curves(results, |figure| if let Figure::Start(jobs) = figure { Some(jobs) } else { None });
    let memory = curves(results, |figure| if let Figure::Memory(jobs) = figure { Some(jobs) } else { None });
    let mut parts = vec![
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 400" font-family="sans-serif" font-size="12" fill="#333">"##.into(),
        r#"<rect width="900" height="400" fill="white"/>"#.into(),
        panel(70, "Time to start all jobs (ms)", &starts),
        panel(510, "Memory of the supervisor (PSS, MiB)", &memory),
    ];
    for (index, &peer) in starts.keys().enumerate() {
        let x = 30 + 108 * index;
        parts.push(format!(r#"<path d="M{x} 378h22" {}/><text x="{}" y="382">{peer}</text>"#, stroke(peer), x + 27));
    }
    parts.join("\n") + "\n</svg>\n"
}

fn curves(results: &Results, jobs_of: fn(Figure) -> Option<usize>) -> Curves {
    let mut curves = Curves::new();
    for (jobs, row) in results.rows.iter().filter_map(|(figure, row)| Some((jobs_of(*figure)?, row))) {
        row.iter()
            .for_each(|(peer, samples)| curves.entry(*peer).or_default().push((jobs as f64, Summary::of(samples))));
    }
    curves
}

/// Okabe and Ito's palette and a grey, which stay distinct to colour-blind readers.
fn colour(peer: Peer) -> &'static str {
    match peer {
        Peer::Pilotlight => "#d55e00",
        Peer::Containerpilot => "#0072b2",
        Peer::S6 => "#009e73",
        Peer::Runit => "#56b4e9",
        Peer::Nitro => "#999999",
        Peer::Supervisord => "#cc79a7",
        Peer::Horust => "#e69f00",
        Peer::Floor | Peer::Tini | Peer::Haproxy => "#000000",
    }
}

fn stroke(peer: Peer) -> String {
    let width = if peer == Peer::Pilotlight { 3.0 } else { 1.5 };
    let dashes = if peer == Peer::Floor { "5 4" } else { "none" };
    format!(r#"fill="none" stroke="{}" stroke-width="{width}" stroke-dasharray="{dashes}""#, colour(peer))
}

/// The powers of ten that enclose some values.
struct Axis {
    first: i32,
    last: i32,
}

impl Axis {
    fn around(values: impl Iterator<Item = f64> + Clone) -> Self {
        let first = values.clone().map(|value| value.log10().floor() as i32).min().unwrap_or(0);
        let last = values.map(|value| value.log10().ceil() as i32).fold(first + 1, i32::max);
        Self { first, last }
    }

    fn share(&self, value: f64) -> f64 {
        (value.log10() - f64::from(self.first)) / f64::from(self.last - self.first)
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let label = |value: f64| if value < 1.0 { value.to_string() } else { grouped(value as usize) };
        (self.first..=self.last).map(|power| 10f64.powi(power)).map(move |value| (value, label(value)))
    }
}

fn panel(left: u32, title: &str, curves: &Curves) -> String {
    let points = curves.values().flatten();
    let across = Axis::around(points.clone().map(|(jobs, _)| *jobs));
    let up = Axis::around(points.flat_map(|(_, summary)| [summary.least, summary.most]));
    let (x, y) = (|jobs| WIDTH * across.share(jobs), |value| HEIGHT * (1.0 - up.share(value)));

    let mut parts = vec![
        format!(r#"<g transform="translate({left} 42)">"#),
        format!(r#"<text y="-16" font-size="14" font-weight="bold">{title}</text>"#),
        format!(r#"<text x="{}" y="{}" text-anchor="middle">Jobs</text>"#, WIDTH / 2.0, HEIGHT + 38.0),
    ];
    for (x, label) in across.ticks().map(|(jobs, label)| (x(jobs), label)) {
        parts.push(format!(r##"<path d="M{x:.1} 0v{HEIGHT}" stroke="#ddd"/>"##));
        parts.push(format!(r#"<text x="{x:.1}" y="{}" text-anchor="middle">{label}</text>"#, HEIGHT + 18.0));
    }
    for (y, label) in up.ticks().map(|(value, label)| (y(value), label)) {
        parts.push(format!(r##"<path d="M0 {y:.1}h{WIDTH}" stroke="#ddd"/>"##));
        parts.push(format!(r#"<text x="-8" y="{:.1}" text-anchor="end">{label}</text>"#, y + 4.0));
    }
    // In reverse, so that the curves of Pilotlight and the floor are drawn on top.
    for (&peer, curve) in curves.iter().rev() {
        let corners: Vec<_> =
            curve.iter().map(|(jobs, summary)| format!("{:.1},{:.1}", x(*jobs), y(summary.median))).collect();
        parts.push(format!(r#"<polyline points="{}" {}/>"#, corners.join(" "), stroke(peer)));
        for &(jobs, Summary { least, median, most }) in curve {
            let (x, colour) = (x(jobs), colour(peer));
            parts.push(format!(r#"<path d="M{x:.1} {:.1}V{:.1}" stroke="{colour}"/>"#, y(least), y(most)));
            parts.push(format!(r#"<circle cx="{x:.1}" cy="{:.1}" r="3" fill="{colour}"/>"#, y(median)));
        }
    }
    parts.join("\n") + "\n</g>"
}
