//! A log file: appending, reopening and rotation.

use std::fs;

use super::{logged, numbers, said};
use crate::support::{Sandbox, Signal, eventually, start};

const TICKER: &str = "jobs: [{name: 'web', shell: 'n=0; while :; do echo $((n += 1)); sleep 0.01; done'}]";

#[test]
fn a_file_is_appended_to() {
    let sandbox = Sandbox::new();
    sandbox.write("App.log", "earlier\n");
    let mut run = sandbox.start("{logging: {output: 'App.log'}, jobs: [{name: 'web', exec: 'echo hi'}]}");
    assert_eq!(run.wait(), 0);
    assert_eq!(run.lines("App.log")[0], "earlier");
    assert_eq!(said("web", &run.read("App.log")), ["hi"]);
    assert_eq!(run.log(), "");
}

#[test]
fn a_file_that_cannot_be_opened_is_an_error_before_anything_starts() {
    let mut run = start("{logging: {output: 'config.json5/log'}, jobs: [{name: 'web', exec: 'touch ran'}]}");
    assert_eq!(run.wait(), 1);
    assert!(run.read("stderr").contains("logging.output: cannot open config.json5/log") && !run.exists("ran"));
}

#[test]
fn the_missing_folders_of_any_log_are_made_also_behind_a_link() {
    let sandbox = Sandbox::new();
    std::os::unix::fs::symlink("volume/logs", sandbox.path("link")).unwrap();
    let mut run = sandbox.start(
        "{logging: {output: 'a/b/log'}, jobs: [{name: 'web', shell: 'echo out; echo err >&2', logging: {errorOutput: 'link/c/err'}}]}",
    );
    assert_eq!(run.wait(), 0);
    assert_eq!((said("web", &run.read("a/b/log")), &*run.read("volume/logs/c/err")), (vec!["out"], "err\n"));
}

#[test]
fn a_line_that_an_earlier_run_has_left_cut_is_not_continued() {
    let sandbox = Sandbox::new();
    sandbox.write("out", "cu");
    assert_eq!(sandbox.start("{jobs: [{name: 'web', exec: 'echo next', logging: {output: 'out'}}]}").wait(), 0);
    assert_eq!(sandbox.read("out"), "cu\nnext\n");
}

#[test]
fn a_log_that_cannot_rotate_says_so_once_and_loses_no_line() {
    let sandbox = Sandbox::new();
    sandbox.write("out.1", "older\n");
    sandbox.write("out.2/in-the-way", "");
    let mut run = sandbox
        .start("{jobs: [{name: 'web', exec: 'seq 30000', logging: {output: 'out', maxSize: 100, maxFiles: 2}}]}");
    assert_eq!(run.wait(), 0);
    assert_eq!(run.log().matches("cannot rotate out").count(), 1, "{}", run.log());
    assert!(run.lines("out") == numbers(30_000) && run.read("out.1") == "older\n");
}

#[test]
fn sigusr1_reopens_the_file_and_loses_no_line() {
    let mut run = start(&format!("{{logging: {{output: 'log'}}, {TICKER}}}"));
    run.await_lines("log", 3);
    fs::rename(run.path("log"), run.path("old")).unwrap();
    run.signal(Signal::SIGUSR1);
    run.await_lines("log", 3);
    assert_eq!(run.stop(), 0);
    let both = run.read("old") + &run.read("log");
    assert_eq!(said("web", &both), numbers(both.lines().count() - 1));
}

#[test]
fn the_old_file_stays_in_use_if_reopening_fails() {
    let sandbox = Sandbox::new();
    sandbox.write("folder/log", "");
    let mut run = sandbox.start(&format!("{{logging: {{output: 'folder/log'}}, {TICKER}}}"));
    run.await_lines("folder/log", 1);
    fs::rename(run.path("folder"), run.path("moved")).unwrap();
    run.write("folder", "a file is in the way");
    run.signal(Signal::SIGUSR1);
    run.await_log("cannot reopen folder/log");
    run.await_lines("moved/log", run.lines("moved/log").len() + 3);
    assert_eq!(run.stop(), 0);
}

#[test]
fn a_full_disk_is_reported_once_and_stops_no_job() {
    let run = logged("output: '/dev/full'", "seq 100000; touch done");
    assert!(run.exists("done"));
    assert_eq!(run.read("stderr").matches("No space left").count(), 1);
}

#[test]
fn rotation_keeps_the_newest_lines_whole_in_files_within_the_size() {
    for (max_files, names) in
        [("", &["log.3", "log.2", "log.1", "log"][..]), ("maxFiles: 1", &["log.1", "log"]), ("maxFiles: 0", &["log"])]
    {
        let run = logged(&format!("output: 'log', maxSize: '4KB', {max_files}"), "seq 5000");
        let files: Vec<String> = names.iter().map(|name| run.read(name)).collect();
        assert!(files.iter().all(|file| file.len() <= 4096 && file.ends_with('\n')), "{max_files}");
        assert!(files.iter().rev().skip(1).all(|file| file.len() > 4000), "{max_files}");
        assert!(!run.exists(&format!("log.{}", names.len())));
        let all = files.concat();
        assert_eq!(said("web", &all), numbers(5000)[5001 - all.lines().count()..]);
    }
}

#[test]
fn rotation_counts_what_an_earlier_run_wrote() {
    let sandbox = Sandbox::new();
    sandbox.write("log", "x".repeat(999) + "\n");
    let mut run = sandbox.start("{logging: {output: 'log', maxSize: 1024}, jobs: [{name: 'web', exec: 'echo hi'}]}");
    assert_eq!(run.wait(), 0);
    assert_eq!(run.read("log.1").len(), 1000);
    assert_eq!(said("web", &run.read("log")), ["hi"]);
}

#[test]
fn a_line_longer_than_the_size_gets_a_file_to_itself_and_is_kept() {
    let long = "0".repeat(500);
    let run = logged("output: 'log', maxSize: 200", "echo before; printf '%0500d\\n' 0; echo after");
    let files = ["log.2", "log.1", "log"].map(|name| run.read(name));
    assert_eq!(files.each_ref().map(|file| said("web", file)), [["before"], [&long], ["after"]]);

    let run = logged("output: 'log', maxSize: 200, maxFiles: 1", "printf '%0500d\\n' 0");
    assert_eq!(said("web", &run.read("log.1")), [&long]);
}

#[test]
fn rotation_notices_that_another_program_has_emptied_the_file() {
    let sandbox = Sandbox::new();
    sandbox.write("log", "x".repeat(999) + "\n");
    let mut run = sandbox.start(
        "{logging: {output: 'log', maxSize: 1024}, jobs: [{name: 'web', exec: 'echo hi', when: {source: 'SIGHUP'}}]}",
    );
    run.await_ready();
    fs::File::create(run.path("log")).unwrap();
    run.signal(Signal::SIGHUP);
    eventually("the line is logged", || said("web", &run.read("log")) == ["hi"]);
    assert_eq!(run.stop(), 0);
    assert!(!run.exists("log.1"));
}
