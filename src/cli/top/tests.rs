//! The screens, as snapshots.

use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::crossterm::event::KeyCode;
use serde_json::{Value, from_value, json};

use super::look::Look;
use super::model::{Dashboard, Intent, Update};
use super::view::draw;

const RICH: Look = Look { has_colour: true, has_unicode: true };
const TIME: &str = "2026-01-02T03:04:05Z";

fn job(name: &str, state: &str, reason: &str, cpu: Option<f64>) -> Value {
    let usage = json!({"state": state, "health": if cpu.is_some() { "healthy" } else { "unknown" }, "restarts": 2,
        "pid": cpu.map(|_| 42), "uptimeSeconds": cpu.map(|_| 4000), "cpuPercent": cpu, "memoryBytes": cpu.map(|cpu| (cpu as u64 + 9) << 20)});
    let (mut job, mut instance) = (usage.clone(), usage);
    (instance["index"], instance["release"], instance["port"]) = (0.into(), "current".into(), 20_001.into());
    (job["name"], job["reason"], job["instances"], job["checks"]) =
        (name.into(), reason.into(), json!([instance]), json!([]));
    job
}

fn status(jobs: Vec<Value>) -> Update {
    let overview = json!({"version": "", "pid": 1, "maintenance": false, "jobs": jobs, "checks": [], "watches": [], "extensions": [], "faults": []});
    Update::Status(Some(from_value(overview).unwrap()))
}

fn sample() -> Dashboard {
    let mut dashboard = Dashboard::default();
    for cpu in [3.0, 20.0, 55.0, 100.0, 70.0] {
        dashboard.apply(status(vec![
            job("web", "running", "", Some(cpu)),
            job("mailer", "backoff", "restarting in 2s after exit code 1", None),
            job("queue:a-worker-with-a-long-name_07", "running", "", Some(99.0)),
        ]));
    }
    let line = |msg| from_value(json!({"time": TIME, "job": "web", "pid": 42, "msg": msg})).unwrap();
    dashboard.apply(Update::Lines(
        "web".into(),
        ["GET /café 200", "\x1b[31mred\x1b[0m\tand \x1b[2J\x07 noise"].map(line).into(),
    ));
    dashboard
}

fn press(dashboard: &mut Dashboard, keys: &str) -> Option<Intent> {
    let code = |key| if key == '\n' { KeyCode::Enter } else { KeyCode::Char(key) };
    keys.chars().fold(None, |_, key| dashboard.apply(Update::Key(code(key).into())))
}

/// Draws the dashboard as text. Times are masked, since they depend on the machine's time zone.
fn screen(dashboard: &mut Dashboard, width: u16, height: u16, look: Look) -> String {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| draw(frame, dashboard, look)).unwrap();
    let rows = terminal.backend().buffer().content.chunks(usize::from(width).max(1));
    let text: String =
        rows.map(|row| row.iter().map(|cell| cell.symbol()).collect::<String>().trim_end().to_owned() + "\n").collect();
    regex_lite::Regex::new(r"\d\d:\d\d:\d\d").unwrap().replace_all(&text, "hh:mm:ss").into_owned()
}

#[test]
fn the_table_fits_a_usual_a_wide_and_a_tiny_window() {
    insta::assert_snapshot!("usual", screen(&mut sample(), 80, 24, RICH));
    insta::assert_snapshot!("wide", screen(&mut sample(), 200, 50, RICH));
    insta::assert_snapshot!("tiny", screen(&mut sample(), 34, 5, RICH));
}

#[test]
fn an_opened_job_shows_its_rollout_checks_and_events() {
    let (mut dashboard, mut web) = (sample(), job("web", "running", "a rollout is under way", Some(70.0)));
    let new = json!({"index": 0, "release": "new", "state": "running", "health": "unknown", "pid": 43, "port": 20_002, "restarts": 0});
    web["instances"].as_array_mut().unwrap().push(new);
    web["checks"] = json!([{"id": "service:web", "name": "", "kind": "http", "status": "passing", "output": "200 OK", "notes": "", "active": true, "interval": "5s"}]);
    web["events"] = json!([{"time": TIME, "source": "web", "event": "started", "detail": "pid 43"}]);
    press(&mut dashboard, "\n/caf\n");
    dashboard.apply(status(vec![web.clone()]));
    dashboard.apply(Update::Detail(from_value(web).unwrap()));
    insta::assert_snapshot!("opened", screen(&mut dashboard, 80, 24, RICH));
}

#[test]
fn any_window_can_be_drawn_and_has_only_ascii_without_utf8() {
    let (mut dashboard, plain) = (sample(), Look { has_colour: false, has_unicode: false });
    for (width, height) in
        [0, 1, 2, 7, 40, 63, 130].into_iter().flat_map(|width| (0..14).map(move |height| (width, height)))
    {
        press(&mut dashboard, "\n");
        assert!(screen(&mut dashboard, width, height, plain).is_ascii());
    }
}

#[test]
fn thousands_of_jobs_are_sorted_filtered_and_scrolled() {
    let mut dashboard = Dashboard::default();
    dashboard.apply(status((0..9000).map(|n| job(&format!("job{n}"), "running", "", Some(f64::from(n)))).collect()));
    press(&mut dashboard, "G");
    assert!(screen(&mut dashboard, 80, 24, RICH).contains("> job8999"));
    press(&mut dashboard, "ofJOB77\ng");
    assert_eq!((dashboard.rows.len(), dashboard.selected.as_deref()), (111, Some("job7799")));
}

#[test]
fn a_stop_needs_a_yes() {
    let mut dashboard = sample();
    assert_eq!((press(&mut dashboard, "x"), press(&mut dashboard, "q")), (None, None));
    assert_eq!(press(&mut dashboard, "jxy"), Some(Intent::Command("mailer".into(), "stop")));
}
