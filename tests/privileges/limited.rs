//! A supervisor that lacks some of root's rights.

use super::{USER, start_through};
use crate::support::{Sandbox, is_alive};

const NO_CAPABILITIES: &str = "setpriv --bounding-set -all --inh-caps -all";

/// The exit code and the log of one job with these keys, which prints its ids.
fn ids(prefix: &str, keys: &str) -> (i32, String) {
    let job = format!("{{name: 'a', shell: 'echo ids $(id -u) $(id -G) . >/dev/stdout', essential: true, {keys}}}");
    let mut supervisor = start_through(&Sandbox::new(), prefix, &format!("{{jobs: [{job}]}}"));
    (supervisor.wait(), supervisor.log())
}

#[test]
#[ignore = "needs root"]
fn a_user_that_takes_no_privilege_is_granted() {
    let cases = [
        ("setpriv --reuid 1234 --regid 0 --clear-groups", "user: 1234", "ids 1234 0 ."),
        ("setpriv --reuid 1234 --regid 1234 --groups 77", "user: 1234", "ids 1234 1234 77 ."),
        (&format!("{NO_CAPABILITIES} --groups 77"), "user: 'root'", "ids 0 0 77 ."),
        ("setpriv --clear-groups unshare -r", "user: 'root'", "ids 0 0 ."),
        ("setpriv --bounding-set -chown,-fowner", "user: 1234", "ids 1234 1234 ."),
    ];
    for (prefix, keys, expected) in cases {
        let (code, log) = ids(prefix, keys);
        assert!(code == 0 && log.contains(expected), "{prefix}: {log}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_user_that_the_kernel_refuses_fails_the_job_with_the_call_and_the_cause() {
    let cases = [
        ("setpriv --bounding-set -setuid", "user: 1234", "refused setresuid: operation not permitted"),
        (&format!("{NO_CAPABILITIES} --groups 77"), "user: 1234", "refused setgroups: operation not permitted"),
        ("setpriv --reuid 1234 --regid 0 --clear-groups", "user: '1234:5'", "CAP_SETGID"),
        ("setpriv --clear-groups unshare -r", "user: 1234", "user namespace"),
    ];
    for (prefix, keys, expected) in cases {
        let (code, log) = ids(prefix, keys);
        assert!(code == 126 && log.contains(expected) && !log.contains(" ids "), "{prefix}: {log}");
    }
}

#[test]
#[ignore = "needs root"]
fn keep_groups_keeps_those_that_the_runtime_added_and_not_roots_own() {
    for (keys, expected) in [("keepGroups: true", "ids 1234 1234 77 88 ."), ("", "ids 1234 1234 .")] {
        let (_, log) = ids("setpriv --groups 0,77,88", &format!("user: {USER}, {keys}"));
        assert!(log.contains(expected), "{log}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_job_does_not_inherit_the_right_to_change_its_user() {
    let prefix =
        "setpriv --reuid 999 --regid 999 --clear-groups --inh-caps +setuid,+setgid --ambient-caps +setuid,+setgid";
    let config =
        format!("{{jobs: [{{name: 'a', user: {USER}, exec: 'grep CapEff /proc/self/status', essential: true}}]}}");
    let mut supervisor = start_through(&Sandbox::new(), prefix, &config);
    assert!(supervisor.wait() == 0 && supervisor.log().contains("0000000000000000"), "{}", supervisor.log());
}

#[test]
#[ignore = "needs root"]
fn a_signal_that_the_kernel_refuses_fails_the_command_and_starts_no_second_copy() {
    let config = |word| format!("{{jobs: [{{name: 'a', user: {USER}, exec: 'sleep {word}', killTimeout: '50ms'}}]}}");
    let supervisor = start_through(&Sandbox::new(), "setpriv --bounding-set -kill", &config(600));
    let pid = supervisor.await_pid("a");
    supervisor.cli(&["signal", "a", "HUP"]).fails(1, &["refused to send it SIGHUP", "CAP_KILL"]);
    supervisor.cli(&["restart", "a"]).fails(1, &["refused to send it SIG"]);
    supervisor.await_log("refused to send it SIGKILL");
    let job = supervisor.job("a");
    assert!(is_alive(pid) && job["pid"] == pid && job["reason"].to_string().contains("CAP_KILL"), "{job}");
    supervisor.configure(&config(601));
    supervisor.cli(&["reload"]).fails(1, &["a: a process is no longer waited for", "CAP_KILL"]);
}
