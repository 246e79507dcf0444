//! A job's `user`.

use std::os::unix::process::CommandExt;

use super::settings::run;
use crate::support::{Ran, Sandbox};

/// Runs one job in a mount namespace that has accounts of its own, and gives what it wrote to `out`.
fn with_accounts(keys: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("passwd", "root:x:0:0::/root:/bin/sh\nweb:x:2001:2002::/srv/web:/bin/false\n");
    sandbox.write("group", "root:x:0:\nweb:x:2002:\nlogs:x:2003:other,web\nstaff:x:2004:\n");
    sandbox.configure(&format!("{{jobs: [{{name: 'job', essential: true, {keys}}}]}}"));
    let script =
        "mount --bind passwd /etc/passwd && mount --bind group /etc/group && exec \"$PILOTLIGHT\" -config config.json5";
    let mut command = sandbox.command("unshare");
    command.env("HOME", "/root").env("USER", "root").args(["--mount", "sh", "-c", script]);
    assert_eq!(sandbox.launch(&mut command, |_| {}).wait(), 0, "{}", sandbox.read("stdout") + &sandbox.read("stderr"));
    sandbox
}

#[test]
#[ignore = "needs root"]
fn a_job_has_its_users_ids_groups_and_home() {
    let cases = [
        ("'web'", "2001 2002 2003 /srv/web web"),
        ("2001", "2001 2002 2003 /srv/web web"),
        ("'web:staff'", "2001 2004 2003 /srv/web web"),
        ("'12345:777'", "12345 777 /"),
        ("12345", "12345 12345 /"),
    ];
    for (user, expected) in cases {
        let sandbox = with_accounts(&format!("user: {user}, shell: 'echo $(id -u) $(id -G) $HOME $USER >out'"));
        assert_eq!(sandbox.lines("out"), [expected]);
    }
}

#[test]
#[ignore = "needs root"]
fn a_job_keeps_nothing_of_root() {
    let status = with_accounts("user: 'web', shell: 'cat /proc/self/status >out'").read("out");
    for line in ["Uid:\t2001\t2001\t2001\t2001", "Gid:\t2002\t2002\t2002\t2002", "CapPrm:\t0000000000000000"] {
        assert!(status.contains(line), "{status}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_check_runs_as_its_jobs_user() {
    let sandbox = with_accounts(
        "user: 'web', shell: 'until [ -s out ]; do sleep 0.02; done',
         health: {exec: ['sh', '-c', 'id -u >>out'], interval: '100ms', ttl: 600}",
    );
    assert_eq!(sandbox.lines("out")[0], "2001");
}

#[test]
#[ignore = "needs root"]
fn another_user_can_open_its_logged_streams_by_name() {
    let sandbox = with_accounts("user: 'web', shell: 'echo said-out >/dev/stdout && echo said-err >/dev/stderr'");
    let log = sandbox.read("stdout") + &sandbox.read("stderr");
    assert!(log.contains("said-out") && log.contains("said-err"), "{log}");
}

#[test]
fn an_unknown_user_or_group_is_an_error_and_nothing_runs() {
    for user in ["no-such-user", "0:no-such-group", "-1", "4294967295"] {
        let ran = run(&Sandbox::new(), &format!("exec: 'echo ran', user: '{user}'")).fails(1, &["job `job`", "has no"]);
        assert_eq!(ran.stdout, "");
    }
}

#[test]
fn a_user_that_is_still_unknown_when_its_job_is_due_fails_that_job() {
    let sandbox = Sandbox::new();
    let mut supervisor = sandbox.start(
        "{jobs: [{name: 'setup', exec: 'true'},
                 {name: 'job', exec: 'touch ran', user: 'no-such-user', essential: true, dependsOn: {setup: 'exitSuccess'}}]}",
    );
    assert_eq!((supervisor.wait(), sandbox.exists("ran")), (126, false));
    assert!(supervisor.log().contains("no user `no-such-user`"));
}

#[test]
#[ignore = "needs root"]
fn naming_the_user_that_we_are_needs_no_privilege() {
    let sandbox = Sandbox::new();
    sandbox.configure(
        "{jobs: [{name: 'a', shell: 'echo $(id -u):$(id -g) > ids', user: '54321:54322', essential: true}]}",
    );
    // Where the build is, another user may not be able to reach it.
    Ran::of(sandbox.command("install").args([crate::support::under_test(), "pilotlight"])).ok();
    Ran::of(sandbox.command("./pilotlight").args(["-config", "config.json5"]).uid(54321).gid(54322)).ok();
    assert_eq!(sandbox.read("ids"), "54321:54322\n");
}
