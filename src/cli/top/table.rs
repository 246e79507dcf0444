//! The table of jobs, with as many columns as there is room for.

use ratatui::style::Stylize;
use ratatui::text::{Line, Span};

use super::look::Look;
use super::model::{Dashboard, HISTORY};
use crate::api::{JobState, JobView};
use crate::cli::screen::Tone;
use crate::cli::status;

/// The total width of the columns for state, health, CPU, memory, restarts and uptime, with their gaps.
const FIXED: usize = 48;

/// The widths that depend on the window.
#[derive(Clone, Copy)]
pub(super) struct Columns {
    name: usize,
    /// The width of the CPU graph, and of the memory graph. Zero leaves both out.
    history: usize,
    /// Whether the reason has its own column. Otherwise it replaces the figures of a job that is not running.
    has_reason: bool,
}

impl Columns {
    pub fn new(dashboard: &Dashboard, width: usize) -> Self {
        let longest = dashboard.jobs().iter().map(|job| job.name.chars().count()).fold(8, usize::max);
        let name = longest.min((width.saturating_sub(FIXED + 14)).clamp(10, 40));
        let spare = width.saturating_sub(FIXED + name + 2);
        let has_reason = spare >= 56;
        let history = (if has_reason { spare / 5 } else { spare / 2 }).saturating_sub(1).min(HISTORY);
        Self { name, history: if history < 3 { 0 } else { history }, has_reason }
    }

    pub fn heading(self, look: Look) -> Line<'static> {
        let gap = " ".repeat(self.history + usize::from(self.history > 0));
        let text =
            format!("  {:name$} STATE    HEALTH      CPU {gap}    MEMORY {gap}RST UPTIME", "JOB", name = self.name);
        look.span(&(text + if self.has_reason { "  WHY" } else { "" }), Tone::Bold).into()
    }

    pub fn row(self, dashboard: &Dashboard, job: &JobView, look: Look) -> Line<'static> {
        let is_selected = Some(&job.name) == dashboard.selected.as_ref();
        let (state, health) = (status::state(job.state), status::health(job.health));
        let name = look.span(
            &format!("{} {} ", if is_selected { '>' } else { ' ' }, fit(&look.clean(&job.name), self.name)),
            Tone::Plain,
        );
        let mut spans = vec![if is_selected { name.reversed() } else { name }, look.span(&fit(&state.0, 9), state.1)];
        let reason = look.span(&job.reason, if job.is_in_trouble() { Tone::Bad } else { Tone::Dim });
        if job.pid.is_none() && job.state != JobState::Running && !self.has_reason {
            spans.push(reason);
            return spans.into();
        }
        let or_dash = |figure: Option<String>| figure.unwrap_or("-".to_owned());
        spans.extend([
            look.span(&fit(&health.0, 9), health.1),
            look.span(&format!("{:>6} ", or_dash(job.cpu_percent.map(status::cpu))), Tone::Plain),
            self.history(dashboard, job, 0, look),
            look.span(&format!("{:>10} ", or_dash(job.memory_bytes.map(status::memory))), Tone::Plain),
            self.history(dashboard, job, 1, look),
            look.span(
                &format!("{:>3} {:>6}", job.restarts, or_dash(job.uptime_seconds.map(status::uptime))),
                Tone::Plain,
            ),
        ]);
        spans.extend([Span::raw("  "), reason].into_iter().filter(|_| self.has_reason));
        spans.into()
    }

    /// Draws a sparkline. CPU (`series` 0) is scaled to at least one core, and memory (1) to its own peak.
    fn history(self, dashboard: &Dashboard, job: &JobView, series: usize, look: Look) -> Span<'static> {
        let history = dashboard.histories.get(&job.name).into_iter().flatten().map(|sample| sample[series]);
        let values: Vec<f32> = history.rev().take(self.history).collect();
        let peak = values.iter().copied().fold(if series == 0 { 100.0 } else { 1.0 }, f32::max);
        let bars: Vec<char> = if look.has_unicode { "▁▂▃▄▅▆▇█" } else { "_.,-=+*#" }.chars().collect();
        let drawn: String =
            values.iter().rev().map(|value| bars[((value / peak * 7.0).round() as usize).min(7)]).collect();
        look.span(
            &format!("{drawn:>width$}{}", if self.history > 0 { " " } else { "" }, width = self.history),
            Tone::Dim,
        )
    }
}

/// Pads or shortens the text to exactly `width`. A long name loses its middle, since the names of replicas and groups
/// differ at the ends.
fn fit(text: &str, width: usize) -> String {
    let (characters, mut fitted) = (Vec::from_iter(text.chars()), text.to_owned());
    let mut kept = characters.len().min(width);
    while Span::raw(&fitted).width() > width {
        kept -= 1;
        fitted = characters[..kept.div_ceil(2)]
            .iter()
            .chain(&['~'])
            .chain(&characters[characters.len() - kept / 2..])
            .collect();
    }
    let padding = " ".repeat(width - Span::raw(&fitted).width());
    fitted + &padding
}
