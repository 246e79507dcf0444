//! Lays out the screen: a summary, the jobs or one opened job, its log, and the keys.

use ratatui::Frame;
use ratatui::text::Line;
use ratatui::widgets::Paragraph;

use super::keys::HELP;
use super::look::Look;
use super::model::{Dashboard, Question};
use super::table::Columns;
use crate::api::{JobState, JobView, LogLine, Release};
use crate::cli::screen::Tone;
use crate::cli::status;
use crate::vocabulary::health::Status;

pub(super) fn draw(frame: &mut Frame<'_>, dashboard: &mut Dashboard, look: Look) {
    let (width, height) = (usize::from(frame.area().width), usize::from(frame.area().height));
    let columns = Columns::new(dashboard, width);
    // The summary, the heading and the keys take three rows. A low window has no log.
    let room = height.saturating_sub(3).max(1);
    let most = if height < 12 { room } else { room * 3 / 5 };
    let shown = if dashboard.is_open { 1 } else { most }.min(dashboard.rows.len());
    let selected = dashboard.selected_row().unwrap_or(0);
    let first = dashboard
        .window
        .0
        .clamp((selected + 1).saturating_sub(shown.max(1)), selected)
        .min(dashboard.rows.len() - shown);
    dashboard.window = (first, shown);

    let dashboard = &*dashboard;
    let mut lines =
        Vec::from_iter([summary(dashboard, look), columns.heading(look)].into_iter().take(height.saturating_sub(2)));
    lines.extend(
        dashboard.rows[first..first + shown].iter().map(|at| columns.row(dashboard, &dashboard.jobs()[*at], look)),
    );
    if let Some(job) = dashboard.rows.get(selected).map(|at| &dashboard.jobs()[*at]) {
        if dashboard.is_open {
            lines.extend(opened(job, dashboard.detail.as_ref(), room * 3 / 4, look));
        }
        let has_reason = !job.reason.is_empty() && job.state != JobState::Finished;
        let searched =
            if dashboard.search.is_empty() { String::new() } else { format!(", lines with \"{}\"", dashboard.search) };
        lines.push(look.rule(&format!("{}{searched}", job.name), width));
        let reason = look.clean(&job.reason).chars().collect::<Vec<_>>();
        let reason = reason.chunks(width.max(1)).take(if has_reason { 2 } else { 0 });
        lines.extend(reason.map(|part| look.line(&String::from_iter(part), Tone::Doubtful)));
        lines.extend(log(dashboard, height.saturating_sub(lines.len() + 1), look));
    }
    lines.resize(height.saturating_sub(1).max(1), Line::default());
    lines.push(bottom(dashboard, width, look));
    frame.render_widget(Paragraph::new(lines), frame.area());
}

fn summary(dashboard: &Dashboard, look: Look) -> Line<'static> {
    let jobs = dashboard.jobs();
    if dashboard.is_lost {
        return look.line("The supervisor does not answer; trying again. These figures are old.", Tone::Bad);
    }
    let count = |chosen: fn(&&JobView) -> bool| jobs.iter().filter(chosen).count();
    let cpu = jobs.iter().filter_map(|job| job.cpu_percent).fold(0.0, |sum, percent| sum + percent);
    let memory = status::memory(jobs.iter().filter_map(|job| job.memory_bytes).sum());
    let running = format!(
        "{} of {} jobs run  CPU {}  memory {memory}",
        count(|job| job.state == JobState::Running),
        jobs.len(),
        status::cpu(cpu)
    );
    let troubled = Some(count(|job| job.is_in_trouble()))
        .filter(|count| *count > 0)
        .map(|count| (format!("{count} in trouble"), Tone::Bad));
    let order = ["", "CPU", "memory", "restarts", "trouble", "name"][dashboard.order as usize];
    let remarks = [
        troubled,
        dashboard
            .overview
            .as_ref()
            .filter(|overview| overview.maintenance)
            .map(|_| ("maintenance".to_owned(), Tone::Doubtful)),
        (!order.is_empty()).then(|| (format!("by {order}"), Tone::Dim)),
        (!dashboard.filter.is_empty())
            .then(|| (format!("{} with \"{}\"", dashboard.rows.len(), dashboard.filter), Tone::Dim)),
    ];
    let remarks = remarks.into_iter().flatten().map(|(text, tone)| look.span(&format!("  {text}"), tone));
    Line::from_iter([look.span(&running, Tone::Bold)].into_iter().chain(remarks))
}

fn clock(time: jiff::Timestamp) -> String {
    time.to_zoned_datetime(jiff::tz::TimeZone::system()).strftime("%H:%M:%S").to_string()
}

/// The instances, the checks and the latest events, within these rows.
fn opened(job: &JobView, detail: Option<&JobView>, rows: usize, look: Look) -> Vec<Line<'static>> {
    let (fresh, share) = (detail.unwrap_or(job), (rows / 3).max(1));
    // Instances that are not running or not current, and checks that do not pass, come first in case not all fit.
    let mut instances = Vec::from_iter(&fresh.instances);
    crate::system::sort::by_key(&mut instances, |instance| {
        instance.state == JobState::Running && instance.release == Release::Current
    });
    let instances = instances.into_iter().map(|instance| {
        let (state, health) = (status::state(instance.state), status::health(instance.health));
        let usage = job.instances.iter().find(|measured| measured.pid == instance.pid);
        let facts = [
            instance.pid.map(|pid| format!("pid {pid}")),
            instance.port.map(|port| format!("port {port}")),
            usage.and_then(|usage| usage.cpu_percent).map(status::cpu),
            usage.and_then(|usage| usage.memory_bytes).map(status::memory),
            instance.open.map(|open| open.to_string()),
        ];
        Line::from(vec![
            look.span(&format!("  instance {:<2} {:8}", instance.index, instance.release.name()), Tone::Plain),
            look.span(&format!("{:9}", if instance.draining { "draining" } else { &state.0 }), state.1),
            look.span(&format!("{:10}", health.0), health.1),
            look.span(&facts.into_iter().flatten().collect::<Vec<_>>().join("  "), Tone::Plain),
        ])
    });
    let mut checks = Vec::from_iter(&fresh.checks);
    crate::system::sort::by_key(&mut checks, |check| check.status == Status::Passing);
    let checks = checks.into_iter().map(|check| {
        let tone = if check.status == Status::Passing { Tone::Good } else { Tone::Bad };
        let verdict =
            if check.active { look.span(&check.status.to_string(), tone) } else { look.span("resting", Tone::Dim) };
        let output = format!("  {}", check.output.lines().next().unwrap_or_default());
        Line::from(vec![
            look.span(&format!("  check {} ({}) ", check.id, check.kind), Tone::Plain),
            verdict,
            look.span(&output, Tone::Dim),
        ])
    });
    let mut lines = at_most(instances.collect(), share + 1, look);
    lines.extend(at_most(checks.collect(), share, look));
    let events = &fresh.events[fresh.events.len().saturating_sub(rows.saturating_sub(lines.len()).min(share + 1))..];
    lines.extend(events.iter().map(|event| {
        let (name, tone) = status::event_name(&event.event);
        Line::from(vec![
            look.span(&format!("  {} ", clock(event.time)), Tone::Dim),
            look.span(&name, tone),
            look.span(&format!(" {}", event.detail), Tone::Plain),
        ])
    }));
    lines
}

fn at_most(mut lines: Vec<Line<'static>>, rows: usize, look: Look) -> Vec<Line<'static>> {
    if lines.len() > rows {
        let hidden = lines.split_off(rows - 1).len();
        lines.push(look.line(&format!("  and {hidden} more"), Tone::Dim));
    }
    lines
}

fn log(dashboard: &Dashboard, rows: usize, look: Look) -> Vec<Line<'static>> {
    let search = dashboard.search.to_lowercase();
    let found = dashboard.lines.iter().rev().filter(|line| line.msg.to_lowercase().contains(&search));
    let line = |LogLine { time, instance, msg, .. }: &LogLine| {
        let replica = instance.map(|index| format!("[{index}] ")).unwrap_or_default();
        Line::from(vec![look.span(&format!("{} {replica}", clock(*time)), Tone::Dim), look.span(msg, Tone::Plain)])
    };
    let mut lines: Vec<_> = found.take(rows).map(line).collect();
    lines.reverse();
    lines
}

fn bottom(dashboard: &Dashboard, width: usize, look: Look) -> Line<'static> {
    match (&dashboard.question, &dashboard.notice) {
        (Some(Question::Stop(job)), _) => {
            look.line(&format!("Stop {job}? y stops it, and any other key does not"), Tone::Bold)
        }
        (Some(Question::Filter), _) => {
            look.line(&format!("Filter by name or state: {}_", dashboard.filter), Tone::Bold)
        }
        (Some(Question::Search), _) => look.line(&format!("Search the log: {}_", dashboard.search), Tone::Bold),
        (None, Some((text, has_failed))) => look.line(text, if *has_failed { Tone::Bad } else { Tone::Bold }),
        (None, None) => look.line(HELP.iter().find(|help| help.len() <= width).unwrap_or(&HELP[2]), Tone::Dim),
    }
}
