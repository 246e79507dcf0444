//! How a job's bytes become lines.

use serde_json::Value;

use super::{logged, numbers, said};
use crate::support::start;

#[test]
fn both_streams_are_logged_each_in_order_and_a_last_line_needs_no_newline() {
    let run = logged("", "echo out; echo err >&2; echo; printf 'dos\\r\\n'; printf la; sleep 0.1; printf st");
    let log = run.read("stdout");
    let (errors, others): (Vec<_>, Vec<_>) = said("web", &log).into_iter().partition(|line| *line == "err");
    assert_eq!((errors, others), (vec!["err"], vec!["out", "", "dos", "last"]));
}

#[test]
fn any_bytes_stay_valid_text() {
    let script = r#"printf 'a\377\000"\\ \303\251\rb\n'"#;
    for (format, expected) in [("default", r#" a\xff\x00"\ é\rb"#), ("text", r#"msg="a\xff\x00\"\\ é\rb""#)] {
        let run = logged(&format!("format: '{format}'"), script);
        let log = std::fs::read_to_string(run.path("stdout")).unwrap();
        assert!(log.contains(expected) && log.lines().count() == 2, "{log}");
    }
    let line: Value = serde_json::from_str(&logged("format: 'json'", script).lines("stdout")[0]).unwrap();
    assert_eq!(line["msg"], "a\u{fffd}\0\"\\ é\rb");
}

#[test]
fn a_very_long_line_is_split_between_characters_and_not_lost() {
    let run = logged("", "yes 'a€' | head -n 300000 | tr -d '\\n'; echo; echo next");
    let log = run.log();
    let mut parts = said("web", &log);
    assert_eq!(parts.pop(), Some("next"));
    assert!(parts.len() > 1 && parts.iter().all(|part| (1..=64 * 1024).contains(&part.len())));
    assert!(parts.concat() == "a€".repeat(300_000));
}

#[test]
fn floods_from_several_jobs_arrive_whole_and_in_order_before_the_exit() {
    let mut run = start(
        "{jobs: [{name: 'a', exec: 'seq 50000'}, {name: 'b', exec: 'seq 50000'}, {name: 'c', exec: 'seq 50000'}]}",
    );
    assert_eq!(run.wait(), 0);
    let log = run.log();
    assert!(["a", "b", "c"].iter().all(|job| said(job, &log) == numbers(50_000)));
}

#[test]
fn the_last_words_of_a_stopped_job_are_logged() {
    let mut run = start(
        r#"{jobs: [{name: 'web', shell: 'trap "printf farewell; exit" TERM; echo up; while :; do sleep 0.05 & wait; done'}]}"#,
    );
    run.await_log(" up\n");
    assert_eq!(run.stop(), 0);
    assert_eq!(said("web", &run.log()), ["up", "farewell"]);
}

#[test]
fn the_lines_of_a_run_stand_between_the_reports_of_its_start_and_its_end() {
    let mut run =
        start("{logging: {format: 'pretty'}, jobs: [{name: 'web', exec: 'printf unfinished', restarts: 199}]}");
    assert_eq!(run.wait(), 0);
    let (log, steps) = (run.log(), ["started", "unfinished", "exitSuccess"]);
    let order: Vec<_> = log.lines().filter_map(|line| steps.into_iter().find(|step| line.contains(step))).collect();
    assert!(order == steps.repeat(200));
}

#[test]
fn raw_output_comes_out_byte_for_byte_on_its_own_stream_at_any_level() {
    let mut run = start(
        r#"{logging: {level: 'ERROR', output: 'log'}, jobs: [{
            name: 'web', logging: {raw: true}, shell: "printf '{\"a\": 1}\\n\\377'; printf '\\376\\r\\n{}' >&2",
        }]}"#,
    );
    assert_eq!(run.wait(), 0);
    assert_eq!(std::fs::read(run.path("stdout")).unwrap(), b"{\"a\": 1}\n\xff");
    assert_eq!(std::fs::read(run.path("stderr")).unwrap(), b"\xfe\r\n{}");
}

#[test]
fn a_check_can_be_raw_while_its_job_is_not() {
    let mut run = start(
        "{logging: {output: 'log'}, jobs: [{
            name: 'web', shell: 'echo up; exec sleep 600', health: {exec: 'echo fine', interval: 600, logging: {raw: true}},
        }]}",
    );
    assert_eq!(run.await_lines("stdout", 1)[0], "fine");
    run.await_lines("log", 1);
    assert_eq!(run.stop(), 0);
    assert_eq!(said("web", &run.read("log")), ["up"]);
}

#[test]
#[ignore = "needs python3 and perl"]
fn the_lines_of_a_program_that_buffers_stay_whole_through_a_pause_in_which_a_prompt_shows() {
    let sandbox = crate::support::Sandbox::new();
    let pause = "touch paused.$0; until [ -e go ]; do sleep 0.02; done";
    sandbox.write("py", format!("import subprocess\nfor n in range(999): print('글 no.', n, 'ends')\nsubprocess.run(['sh', '-c', '{pause}', 'py'])"));
    sandbox.write(
        "pl",
        "print \"글 no. $_ ends\\n\" for 0..998; open F, '>paused.pl'; select undef, undef, undef, 0.02 until -e 'go'",
    );
    sandbox.write("json", format!(r#"printf '{{"a": "b'; {pause}; echo 'c"}}'"#));
    sandbox.write("prompt", r"until [ -e paused.py -a -e paused.pl -a -e paused.json ]; do sleep 0.02; done; printf 'caf\303'; until [ -e go ]; do sleep 0.02; done; printf '\251\n'");
    let mut run = sandbox.start(
        "{jobs: [{name: 'py', exec: 'python3 py'}, {name: 'pl', exec: 'perl pl'}, {name: 'json', exec: 'sh json'},
                 {name: 'prompt', exec: 'sh prompt'}]}",
    );
    // It began its pause last, so by now the others' time is up too.
    run.await_log(" caf\n");
    run.write("go", "");
    assert_eq!(run.wait(), 0);
    let (log, lines) = (run.log(), (0..999).map(|n| format!("글 no. {n} ends")).collect::<Vec<_>>());
    assert!(said("py", &log) == lines && said("pl", &log) == lines, "{log}");
    assert_eq!((said("json", &log), said("prompt", &log)), (vec![r#"{"a": "bc"}"#], vec!["caf", "é"]));
}
