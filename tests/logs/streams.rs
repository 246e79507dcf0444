//! Standard streams, pipes and FIFOs, and readers that stall or leave.

use std::fs::File;
use std::io::{PipeReader, Read, read_to_string};

use super::{logged, numbers, said};
use crate::support::{Sandbox, Signal, Supervisor, send};

fn piped(config: &str) -> (Supervisor, PipeReader) {
    let (reader, writer) = std::io::pipe().unwrap();
    (Sandbox::new().start_with(config, |command| _ = command.stdout(writer)), reader)
}

#[test]
fn the_log_can_go_to_stderr() {
    let run = logged("output: 'stderr'", "echo hi");
    assert_eq!(said("web", &run.read("stderr")), ["hi"]);
    assert_eq!(run.read("stdout"), "");
}

#[test]
fn stdout_can_be_named_as_a_file_while_it_is_a_pipe() {
    for path in ["/dev/stdout", "/proc/self/fd/1"] {
        let (mut run, reader) =
            piped(&format!("{{logging: {{output: '{path}'}}, jobs: [{{name: 'web', exec: 'echo hi'}}]}}"));
        assert_eq!(run.wait(), 0);
        assert_eq!(said("web", &read_to_string(reader).unwrap()), ["hi"]);
        assert_eq!(run.read("stderr"), "");
    }
}

#[test]
fn a_fifo_gets_the_lines_though_its_reader_comes_late() {
    let sandbox = Sandbox::new();
    nix::unistd::mkfifo(&sandbox.path("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut run = sandbox
        .start("{logging: {output: 'fifo'}, jobs: [{name: 'web', shell: 'echo hi; touch said; exec sleep 600'}]}");
    run.await_file("said");
    let reader = File::open(run.path("fifo")).unwrap();
    assert_eq!(run.stop(), 0);
    assert_eq!(said("web", &read_to_string(reader).unwrap()), ["hi"]);
    assert_eq!(run.log(), "");
}

const FLOOD: &str = "{stopTimeout: 1, jobs: [
    {name: 'flood', shell: 'seq 200000; touch flooded'},
    {name: 'app', exec: 'sleep 600', restarts: 'unlimited'},
    {name: 'tick', shell: 'echo tick; echo >> ticks', when: {interval: '20ms'}, timeout: 600},
]}";

#[test]
fn while_nobody_reads_jobs_block_supervision_carries_on_and_nothing_is_lost() {
    let (mut run, reader) = piped(&FLOOD.replace("stopTimeout: 1,", "stopTimeout: 600,"));
    run.await_lines("ticks", 20);
    let old = run.await_pid("app");
    send(old, Signal::SIGKILL);
    run.await_new_pid("app", old);
    assert!(!run.exists("flooded"));

    let reading = std::thread::spawn(|| read_to_string(reader).unwrap());
    run.await_file("flooded");
    assert_eq!(run.stop(), 0);
    let log = reading.join().unwrap();
    assert!(said("flood", &log) == numbers(200_000));
    assert!(said("tick", &log).len() >= run.lines("ticks").len());
}

#[test]
fn a_stalled_reader_does_not_prevent_the_exit() {
    let (mut run, mut reader) = piped(FLOOD);
    reader.read_exact(&mut [0]).unwrap();
    run.await_lines("ticks", 10);
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_reader_that_leaves_is_reported_once_and_harms_no_job() {
    let (mut run, reader) = piped(FLOOD);
    drop(reader);
    run.await_file("flooded");
    assert_eq!(run.stop(), 0);
    assert_eq!(run.read("stderr").matches("lines are being dropped").count(), 1);
}
