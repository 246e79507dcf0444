//! The shape of a line in each format, and the levels.

use std::io::Read;

use serde_json::{Value, json};

use super::logged;
use crate::support::{Sandbox, start};

const GREET: &str = "printf $$ > pid; echo hi there";

/// Each digit becomes a 9.
fn shape(text: &str) -> String {
    text.replace(|c: char| c.is_ascii_digit(), "9")
}

#[test]
fn the_default_format_is_time_job_pid_and_text() {
    let before = jiff::Timestamp::now();
    let run = logged("", GREET);
    let log = run.read("stdout");
    let (time, rest) = log.split_inclusive('\n').next().unwrap().split_once(' ').unwrap();
    assert_eq!(shape(time), "9999-99-99T99:99:99.999999999Z");
    assert!((before..jiff::Timestamp::now()).contains(&time.parse().unwrap()));
    assert_eq!(rest, format!("web {} hi there\n", run.read("pid")));
    assert_eq!(run.read("stderr"), "");
}

#[test]
fn the_text_format_is_keys_and_values() {
    let run = logged("format: 'text'", GREET);
    let log = run.log();
    let (time, rest) = log.split_inclusive('\n').next().unwrap().split_once(' ').unwrap();
    assert_eq!(shape(time), "time=\"9999-99-99T99:99:99Z\"");
    assert_eq!(rest, format!("level=info msg=\"hi there\" job=web pid={} stream=stdout\n", run.read("pid")));
}

#[test]
fn the_json_format_has_six_keys() {
    let run = logged("format: 'JSON'", GREET);
    let line: Value = serde_json::from_str(&run.lines("stdout")[0]).unwrap();
    let time: jiff::Timestamp = line["time"].as_str().unwrap().parse().unwrap();
    let pid: u32 = run.read("pid").parse().unwrap();
    assert_eq!(
        line,
        json!({"time": format!("{time:.9}"), "level": "info", "msg": "hi there", "job": "web", "pid": pid, "stream": "stdout"})
    );
}

#[test]
fn our_own_lines_keep_to_the_format() {
    let run = logged("format: 'json', level: 'debug'", "exit 3");
    let lines: Vec<Value> = run.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["level"] == "debug"), "{lines:?}");
    assert!(
        lines.iter().any(|line| line["level"] != "debug" && line["msg"].as_str().unwrap().contains('3')),
        "{lines:?}"
    );
}

#[test]
fn the_lines_of_a_check_name_the_check() {
    for (format, expected) in [
        ("default", "Z check.web "),
        ("text", "msg=\"fine\" check=check.web pid="),
        ("json", "\"fine\",\"check\":\"check.web\",\"pid\":"),
    ] {
        let mut run = start(&format!(
            "{{logging: {{format: '{format}'}}, jobs: [{{name: 'web', exec: 'sleep 600', health: {{exec: 'echo fine', interval: 600}}}}]}}"
        ));
        run.await_log(expected);
        assert_eq!(run.stop(), 0);
    }
}

#[test]
fn each_level_hides_what_is_below_it() {
    let samples = ["started: pid", "spoken", "both will run", "not found in PATH"];
    for (level, hidden) in [("DEBUG", 0), ("info", 1), ("Warn", 2), ("ERROR", 3), ("FATAL", 4), ("PANIC", 4)] {
        let mut run = start(&format!(
            "{{logging: {{level: '{level}'}}, jobs: [{{name: 'web', exec: 'echo spoken'}}, {{name: 'web', exec: 'absent'}}]}}"
        ));
        assert_eq!(run.wait(), 0);
        assert_eq!(
            samples.map(|sample| run.log().contains(sample)),
            [0, 1, 2, 3].map(|rank| rank >= hidden),
            "{level}"
        );
    }
}

const PRETTY: &str = "{logging: {format: 'pretty'}, jobs: [
    {name: 'db', exec: 'echo one'},
    {name: 'a-rather-long-name', exec: 'echo two', when: {source: 'db', once: 'exitSuccess'}},
]}";

#[test]
fn the_pretty_format_aligns_names_and_marks_the_lifecycle() {
    let mut run = start(PRETTY);
    assert_eq!(run.wait(), 0);
    let log = shape(&run.log());
    let expected = [
        "99:99:99.999                 db ● started: pid 9",
        "99:99:99.999                 db │ one\n",
        "99:99:99.999                 db ● exitSuccess",
        "99:99:99.999 a-rather-long-name ● started: pid 9",
        "99:99:99.999 a-rather-long-name │ two\n",
    ];
    assert!(expected.map(|line| log.find(line).expect(line)).is_sorted(), "{log}");
    assert!(!log.contains('\x1b'), "a file gets no colour");
}

#[test]
fn the_pretty_format_has_colour_on_a_terminal_unless_that_is_declined() {
    for (variable, value, coloured) in [("TERM", "xterm", true), ("TERM", "dumb", false), ("NO_COLOR", "1", false)] {
        let terminal = nix::pty::openpty(None, None).unwrap();
        let mut run =
            Sandbox::new().start_with(PRETTY, |command| _ = command.env(variable, value).stdout(terminal.slave));
        let (mut screen, mut shown) = (std::fs::File::from(terminal.master), Vec::new());
        while !shown.windows(3).any(|word| word == b"two") {
            let mut chunk = [0; 1024];
            let length = screen.read(&mut chunk).unwrap();
            shown.extend(&chunk[..length]);
        }
        assert_eq!(run.wait(), 0);
        assert_eq!(shown.contains(&0x1b), coloured, "{variable}={value}");
    }
}
