//! A stdout that nobody reads, or that is closed, and jobs that misuse their own.

use std::io::{BufRead, BufReader, PipeReader, Read};

use super::rig::{CANARY, assert_restarts, assert_supervises_and_stops, memory_kib, start_after};
use crate::support::{Supervisor, eventually, start};

const FLOOD: &str = "{name: 'flood', exec: 'yes a line of no great length'}";

/// Starts a supervisor whose stdout and stderr are one pipe, and waits until that has stalled its log.
fn start_unread(prelude: &str, jobs: &str) -> (Supervisor, PipeReader) {
    let (reader, writer) = std::io::pipe().unwrap();
    let config = format!("{{stopTimeout: 1, jobs: [{CANARY}, {FLOOD}, {jobs}]}}");
    let supervisor =
        start_after(prelude, &config, |command| _ = command.stdout(writer.try_clone().unwrap()).stderr(writer));
    // The log holds a line before it writes it, and this is more than a pipe takes.
    eventually("the pipe is full", || supervisor.request("GET", "/v3/logs", "").1.len() > 64 * 1024);
    (supervisor, reader)
}

#[test]
fn an_unread_stdout_stops_neither_restarts_nor_shutdown() {
    let (mut supervisor, _unread) = start_unread("", "");
    assert_restarts(&supervisor);
    assert!(memory_kib(&supervisor) < 32 * 1024);
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn runs_that_end_behind_an_unread_stdout_do_not_use_up_the_descriptors() {
    let jobs = "
        {name: 'again', shell: 'echo out; echo err >&2; echo >> runs', restarts: 'unlimited'},
        {name: 'checked', exec: 'sleep 600',
         health: {shell: 'echo out; echo err >&2; echo >> probes', interval: '10ms', timeout: '1m'}}";
    let (mut supervisor, _unread) = start_unread("ulimit -n 96", jobs);
    for file in ["runs", "probes"] {
        supervisor.await_lines(file, supervisor.lines(file).len() + 150);
    }
    let (_, events) = supervisor.request("GET", "/v3/events", "");
    assert!(events.contains("exitSuccess") && !events.contains("exitFailed"), "{events}");
    assert!(!events.contains("unhealthy"), "{events}");
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn runs_that_end_behind_a_slowly_read_stdout_do_not_use_up_the_descriptors() {
    // Each run's output fits in its own pipe, and takes the reader longer than several runs take.
    let again = "{name: 'again', shell: 'seq 10000; echo >> runs', restarts: 'unlimited'}";
    let (mut supervisor, mut reader) = start_unread("ulimit -n 96", again);
    for _ in 0..80 {
        supervisor.await_lines("runs", supervisor.lines("runs").len() + 3);
        reader.read_exact(&mut vec![0; 512 * 1024]).unwrap();
    }
    let (_, events) = supervisor.request("GET", "/v3/events", "");
    assert!(events.contains("exitSuccess") && !events.contains("exitFailed"), "{events}");
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn a_log_that_is_read_again_says_what_it_dropped() {
    let again = "{name: 'again', shell: 'echo out; echo >> runs', restarts: 'unlimited'}";
    let (mut supervisor, reader) = start_unread("ulimit -n 96", again);
    supervisor.await_lines("runs", supervisor.lines("runs").len() + 100);
    let mut lines = BufReader::new(reader).lines().take(1_000_000).map(Result::unwrap);
    assert!(lines.any(|line| line.contains("the log was not being read")));
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn a_reload_goes_through_while_stdout_is_unread() {
    let (mut supervisor, _unread) = start_unread("", "");
    supervisor.await_lines("canary", 1);
    supervisor.cli(&["-reload"]).ok();
    supervisor.await_lines("canary", 2);
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn jobs_write_on_after_the_reader_of_stdout_has_gone() {
    let talker = "{name: 'talker', shell: 'seq 100000 && touch said'}";
    let (mut supervisor, reader) = start_unread("", talker);
    drop(reader);
    supervisor.await_file("said");
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn it_runs_with_no_standard_streams_at_all() {
    let config = format!(
        "{{jobs: [{CANARY}, {{name: 'logged', shell: 'seq 100000 && touch logged'}},
                  {{name: 'raw', shell: 'seq 100000 && touch raw', logging: {{raw: true}}}}]}}"
    );
    let mut supervisor = start_after("exec <&- >&- 2>&-", &config, |_| {});
    supervisor.await_file("logged");
    supervisor.await_file("raw");
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn a_job_that_closes_its_pipes_is_still_running_and_its_exit_is_seen() {
    let mute = "printf unfinished; exec >&- 2>&-; until [ -e go ]; do sleep 0.02; done; exit 7";
    let mut supervisor = start(&format!("{{jobs: [{CANARY}, {{name: 'mute', shell: '{mute}'}}]}}"));
    supervisor.await_log(" unfinished\n");
    supervisor.await_pid("mute");
    assert_restarts(&supervisor);
    assert_eq!(supervisor.job("mute")["state"], "running");
    supervisor.write("go", "");
    supervisor.await_job("mute", "exitCode", 7);
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn a_line_without_an_end_is_not_held_in_memory() {
    let endless = "{name: 'endless', shell: 'head -c 50000000 /dev/zero | tr -c x x; touch done; exec sleep 600'}";
    let mut supervisor = start(&format!("{{logging: {{output: '/dev/null'}}, jobs: [{CANARY}, {endless}]}}"));
    supervisor.await_file("done");
    assert!(memory_kib(&supervisor) < 32 * 1024);
    assert_supervises_and_stops(&mut supervisor);
}
