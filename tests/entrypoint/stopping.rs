//! The signals that a job gets: `stopSignal`, `killTimeout`, `shutdownDelay` and `forwardSignals`.

use std::time::{Duration, Instant};

use super::IDLE;
use crate::support::{Ran, Sandbox, Signal, Supervisor, is_alive};

/// `sh job.sh NAME` writes the signals that it gets to the file NAME, and ends at TERM, QUIT or 37.
fn start_listeners(count: usize, config: &str) -> Supervisor {
    let sandbox = Sandbox::new();
    let noted = "for s in HUP USR1 WINCH 36 64; do trap \"echo $s >>$1\" $s; done";
    let fatal = "for s in TERM QUIT 37; do trap \"echo $s >>$1; exit\" $s; done";
    sandbox.write("job.sh", format!("ulimit -c 0; {noted}; {fatal}; echo >>up; {IDLE}"));
    let supervisor = sandbox.start(config);
    supervisor.await_lines("up", count);
    supervisor
}

#[test]
fn each_job_gets_its_own_stop_signal() {
    let mut supervisor = start_listeners(
        2,
        "{jobs: [{name: 'a', exec: 'sh job.sh a', stopSignal: 'QUIT'}, {name: 'b', exec: 'sh job.sh b'}]}",
    );
    assert_eq!(supervisor.stop(), 0);
    assert_eq!([supervisor.read("a"), supervisor.read("b")], ["QUIT\n", "TERM\n"]);
}

#[test]
fn real_time_signals_are_sent_forwarded_and_stop_a_job() {
    let mut supervisor = start_listeners(
        1,
        "{jobs: [{name: 'a', exec: 'sh job.sh a', stopSignal: 'SIGRTMIN+3', forwardSignals: ['RTMAX']}]}",
    );
    let pid = supervisor.await_pid("a");
    supervisor.cli(&["signal", "a", "RTMIN+2"]).ok();
    supervisor.await_lines("a", 1);
    Ran::of(supervisor.command("sh").args(["-c", &format!("kill -64 {}", supervisor.pid())])).ok();
    supervisor.await_lines("a", 2);
    assert_eq!((supervisor.await_pid("a"), supervisor.stop()), (pid, 0));
    assert_eq!(supervisor.lines("a"), ["36", "64", "37"]);
}

#[test]
fn a_short_kill_timeout_overrides_a_long_stop_timeout() {
    let mut supervisor = start_listeners(
        1,
        "{stopTimeout: 600, jobs: [{name: 'a', exec: 'sh job.sh a', stopSignal: 'SIGWINCH', killTimeout: '3s', essential: true}]}",
    );
    let asked = Instant::now();
    assert_eq!((supervisor.stop(), &*supervisor.read("a")), (137, "WINCH\n"));
    assert!(asked.elapsed() >= Duration::from_secs(3));
}

#[test]
fn a_long_kill_timeout_overrides_a_short_stop_timeout() {
    let script = format!("trap \"sleep 1.5; exit 5\" TERM; echo >>up; {IDLE}");
    let config = format!(
        "{{stopTimeout: '100ms', jobs: [{{name: 'a', shell: '{script}', killTimeout: 600, essential: true}}]}}"
    );
    assert_eq!(start_listeners(1, &config).stop(), 5);
}

#[test]
fn a_service_leaves_the_catalog_a_shutdown_delay_before_its_signal() {
    let mut supervisor = start_listeners(
        1,
        "{watches: [{name: 'web', interval: 1}], jobs: [
            {name: 'web', exec: 'sh job.sh web', shutdownDelay: 600, port: 80, interfaces: ['static:127.0.0.9'],
             health: {exec: 'true', interval: '50ms', timeout: 600, ttl: 600}}]}",
    );
    supervisor.await_ready();
    supervisor.cli(&["wait", "watch.web", "healthy", "--timeout", "30s"]).ok();
    let pid = supervisor.await_pid("web");
    std::thread::scope(|scope| {
        scope.spawn(|| supervisor.cli(&["stop", "web"]));
        let left = supervisor.cli(&["wait", "watch.web", "unhealthy", "--timeout", "30s"]);
        let untouched = is_alive(pid) && !supervisor.exists("web");
        crate::support::send(pid, Signal::SIGKILL);
        assert!(left.code == 0 && untouched, "{left:?}");
    });
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn a_shutdown_delay_is_not_taken_from_the_time_to_stop() {
    let mut supervisor =
        start_listeners(1, "{stopTimeout: 2, jobs: [{name: 'a', exec: 'sh job.sh a', shutdownDelay: '2500ms'}]}");
    let asked = Instant::now();
    supervisor.signal(Signal::SIGTERM);
    assert_eq!(supervisor.await_lines("a", 1), ["TERM"]);
    assert!(asked.elapsed() >= Duration::from_millis(2500));
    assert_eq!(supervisor.wait(), 0);
}

#[test]
fn a_signal_is_forwarded_only_to_the_jobs_that_ask_for_it() {
    let mut supervisor = start_listeners(
        2,
        "{jobs: [{name: 'a', exec: 'sh job.sh a', forwardSignals: ['HUP', 'SIGWINCH']},
                 {name: 'b', exec: 'sh job.sh b', forwardSignals: ['USR1']}]}",
    );
    for (signal, job, count) in [(Signal::SIGHUP, "a", 1), (Signal::SIGUSR1, "b", 1), (Signal::SIGWINCH, "a", 2)] {
        supervisor.signal(signal);
        supervisor.await_lines(job, count);
    }
    assert_eq!(supervisor.stop(), 0);
    assert_eq!([supervisor.read("a"), supervisor.read("b")], ["HUP\nWINCH\nTERM\n", "USR1\nTERM\n"]);
}
