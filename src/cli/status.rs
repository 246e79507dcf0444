//! Lays out `pilotlight status`.

use super::screen::{Cell, Screen, Tone};
use crate::api::{CheckView, EventView, Health, InstanceView, JobState, JobView, LogLine, Overview, Release};
use crate::vocabulary::health::Status;

/// Lines of a check's output that are shown. `--json` has all of it.
const OUTPUT_LINES: usize = 5;
const USUAL_ROWS: usize = 24;
/// The fewest events, and the fewest log lines, that `status JOB` shows however low the terminal is.
const FEWEST_ENTRIES: usize = 2;
const REASON: &str = "  └ ";

fn plain(text: impl ToString) -> Cell {
    (text.to_string(), Tone::Plain)
}

fn or_dash(value: Option<impl ToString>) -> Cell {
    value.map_or_else(|| ("-".to_owned(), Tone::Dim), plain)
}

fn headings(names: &[&str]) -> Vec<Cell> {
    names.iter().map(|name| ((*name).to_owned(), Tone::Bold)).collect()
}

pub(super) fn state(state: JobState) -> Cell {
    let tone = match state {
        JobState::Running => Tone::Good,
        JobState::Waiting | JobState::Starting | JobState::Backoff | JobState::Stopping | JobState::Stopped => {
            Tone::Doubtful
        }
        JobState::Finished => Tone::Dim,
        JobState::Failed => Tone::Bad,
    };
    (state.name().to_owned(), tone)
}

pub(super) fn health(health: Health) -> Cell {
    match health {
        Health::Unknown => or_dash(None::<&str>),
        Health::Healthy => (health.name().to_owned(), Tone::Good),
        Health::Unhealthy => (health.name().to_owned(), Tone::Bad),
        Health::Maintenance => (health.name().to_owned(), Tone::Doubtful),
    }
}

/// Formats a duration in its two largest units, such as `3h25m`.
pub(super) fn uptime(seconds: u64) -> String {
    match seconds {
        ..60 => format!("{seconds}s"),
        60..3600 => format!("{}m{}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{}h{}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d{}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

pub(super) fn cpu(percent: f64) -> String {
    format!("{percent:.0}%")
}

pub(super) fn memory(bytes: u64) -> String {
    match bytes as f64 / f64::from(1 << 20) {
        mib @ ..1024.0 => format!("{mib:.1} MiB"),
        mib => format!("{:.1} GiB", mib / 1024.0),
    }
}

/// A table in which each row may have notes below it.
fn table(screen: &Screen, names: &[&str], rows: impl Iterator<Item = (Vec<Cell>, String)>) -> String {
    let (rows, notes): (Vec<_>, Vec<_>) = [(headings(names), String::new())].into_iter().chain(rows).unzip();
    if rows.len() == 1 {
        return String::new();
    }
    screen.columns(&rows).into_iter().zip(notes).map(|(line, note)| format!("{line}\n{note}")).collect()
}

fn note(screen: &Screen, text: &str, tone: Tone) -> String {
    if text.is_empty() { String::new() } else { screen.wrap(text, REASON, tone) }
}

fn jobs(screen: &Screen, jobs: &[JobView]) -> String {
    let row = |job: &JobView| {
        let others = job.instances.iter().filter(|instance| instance.pid.is_some()).count().saturating_sub(1);
        let pid = job.pid.map(|pid| if others > 0 { format!("{pid} +{others}") } else { pid.to_string() });
        let cells = vec![
            plain(&job.name),
            state(job.state),
            health(job.health),
            or_dash(pid),
            or_dash(job.uptime_seconds.map(uptime)),
            plain(job.restarts),
            or_dash(job.memory_bytes.map(memory)),
            or_dash(job.cpu_percent.map(cpu)),
        ];
        let is_bad = job.state == JobState::Failed || job.health == Health::Unhealthy;
        let reason = if job.state == JobState::Finished { "" } else { &job.reason };
        (cells, note(screen, reason, if is_bad { Tone::Bad } else { Tone::Dim }))
    };
    table(screen, &["JOB", "STATE", "HEALTH", "PID", "UPTIME", "RESTARTS", "MEMORY", "CPU"], jobs.iter().map(row))
}

fn instances(screen: &Screen, instances: &[InstanceView]) -> String {
    let row = |instance: &InstanceView| {
        let InstanceView { index, release, pid, port, restarts, .. } = instance;
        let name = if *release == Release::Current { index.to_string() } else { format!("{index} ({release})") };
        let cells = vec![
            plain(name),
            if instance.draining { ("draining".to_owned(), Tone::Doubtful) } else { state(instance.state) },
            health(instance.health),
            or_dash(*pid),
            or_dash(*port),
            or_dash(instance.uptime_seconds.map(uptime)),
            plain(restarts),
            or_dash(instance.memory_bytes.map(memory)),
            or_dash(instance.cpu_percent.map(cpu)),
        ];
        (cells, instance.open.map(|open| note(screen, &open.to_string(), Tone::Dim)).unwrap_or_default())
    };
    let is_telling = instances.len() > 1 || instances.iter().any(|instance| instance.port.is_some());
    table(
        screen,
        &["INSTANCE", "STATE", "HEALTH", "PID", "PORT", "UPTIME", "RESTARTS", "MEMORY", "CPU"],
        instances.iter().filter(|_| is_telling).map(row),
    )
}

/// With `is_brief`, only checks that do not pass have their output shown.
fn checks(screen: &Screen, checks: &[CheckView], is_brief: bool) -> String {
    let row = |check: &CheckView| {
        let status = match check.status {
            _ if !check.active => ("resting".to_owned(), Tone::Dim),
            Status::Passing => (check.status.to_string(), Tone::Good),
            Status::Warning => (check.status.to_string(), Tone::Doubtful),
            Status::Critical => (check.status.to_string(), Tone::Bad),
        };
        let interval = check.interval.map(crate::vocabulary::duration::show_duration);
        let lines = check
            .output
            .lines()
            .map(str::trim_end)
            .filter(|line| !line.is_empty())
            .take(if is_brief && check.status == Status::Passing { 0 } else { OUTPUT_LINES });
        let indents = std::iter::once(REASON).chain(std::iter::repeat("    "));
        let output = lines.zip(indents).map(|(line, indent)| screen.wrap(&excerpt(line), indent, Tone::Dim)).collect();
        (vec![plain(&check.id), plain(&check.kind), or_dash(interval), status], output)
    };
    table(screen, &["CHECK", "KIND", "EVERY", "STATUS"], checks.iter().map(row))
}

/// An event's name, in the colour of what it means and as wide as the longest built-in one.
pub(super) fn event_name(event: &str) -> Cell {
    let tone = match event {
        "started" | "healthy" | "exitSuccess" | "deployed" => Tone::Good,
        "unhealthy" | "exitFailed" | "failed" | "error" | "timerExpired" | "deployFailed" => Tone::Bad,
        _ => Tone::Plain,
    };
    (format!("{event:<12}"), tone)
}

fn titled(screen: &Screen, title: &str, lines: String) -> String {
    if lines.is_empty() { lines } else { format!("{}\n{lines}", screen.paint(title, Tone::Bold)) }
}

/// Shortens a line of a job's output for display, and expands its tabs.
fn excerpt(line: &str) -> String {
    let (shown, rest) = line.split_at(line.floor_char_boundary(400));
    shown.replace('\t', "    ") + if rest.is_empty() { "" } else { "…" }
}

fn join(sections: impl IntoIterator<Item = String>) -> String {
    sections.into_iter().filter(|section| !section.is_empty()).collect::<Vec<_>>().join("\n")
}

pub(super) fn everything(screen: &Screen, overview: &Overview) -> String {
    let watches = overview.watches.iter().map(|watch| {
        (
            vec![plain(&watch.name), or_dash(watch.instances.as_ref().map(Vec::len).or(watch.key_count))],
            note(screen, watch.error.as_deref().unwrap_or_default(), Tone::Bad),
        )
    });
    let extensions = overview.extensions.iter().map(|extension| {
        (
            vec![plain(&extension.name), state(if extension.failed { JobState::Failed } else { JobState::Running })],
            note(screen, &extension.status, Tone::Dim),
        )
    });
    let faults = overview.faults.iter().map(|fault| {
        (
            vec![
                plain(&fault.actor),
                plain(fault.count),
                state(if fault.failed { JobState::Failed } else { JobState::Running }),
            ],
            note(screen, &fault.cause, Tone::Bad),
        )
    });
    let banner = screen.wrap("Maintenance is on; end it with `pilotlight -maintenance disable`.", "", Tone::Doubtful);
    join([
        if overview.maintenance { banner } else { String::new() },
        if overview.jobs.is_empty() { "No jobs.\n".to_owned() } else { jobs(screen, &overview.jobs) },
        checks(screen, &overview.checks, false),
        table(screen, &["WATCH", "INSTANCES"], watches),
        table(screen, &["EXTENSION", "STATE"], extensions),
        table(screen, &["ACTOR", "FAULTS", "STATE"], faults),
    ])
}

/// Joins the latest entries that fit into `rows`, but at least `FEWEST_ENTRIES` of them.
fn latest(entries: Vec<String>, rows: usize) -> String {
    let mut left = rows;
    let fitting = entries
        .iter()
        .rev()
        .take_while(|entry| left.checked_sub(entry.lines().count()).inspect(|rest| left = *rest).is_some());
    let count = fitting.count().max(FEWEST_ENTRIES);
    entries[entries.len().saturating_sub(count)..].concat()
}

/// Lays out `status JOB`. The state and its reason, the instances and the checks come first. Events and log lines get
/// the rows that are left.
pub(super) fn in_detail(screen: &Screen, overview: &Overview) -> String {
    let height = screen.size.map_or(USUAL_ROWS, |(_, rows)| rows.max(USUAL_ROWS));
    join(overview.jobs.iter().map(|job| {
        let event =
            |event: &EventView| screen.entry(&[screen.time(event.time), event_name(&event.event)], &event.detail);
        let speaker = |line: &LogLine| match line.instance {
            _ if line.job != job.name => "[check] ".to_owned(),
            Some(index) => format!("[{index}] "),
            None => String::new(),
        };
        let line = |line: &LogLine| screen.entry(&[screen.time(line.time)], &(speaker(line) + &excerpt(&line.msg)));
        let present = join([
            jobs(screen, std::slice::from_ref(job)),
            instances(screen, &job.instances),
            checks(screen, &job.checks, job.instances.len() > 1),
        ]);
        // Each of the two sections has a gap and a title, and the prompt needs a row.
        let room = height.saturating_sub(present.lines().count() + 5);
        let events = latest(job.events.iter().map(event).collect(), room - (room / 2).min(job.logs.len()));
        let lines = latest(job.logs.iter().map(line).collect(), room.saturating_sub(events.lines().count()));
        join([present, titled(screen, "EVENTS", events), titled(screen, "LAST LINES", lines)])
    }))
}
