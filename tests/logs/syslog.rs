//! `logging.syslog`, with a /dev of the test's own.

use serde_json::{Value, json};

use crate::support::{Sandbox, under_test};

#[test]
#[ignore = "needs root, unshare and python3"]
fn a_message_is_logged_under_its_job_with_its_level() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "send.py",
        "import os, syslog, time\nos.setsid()\nsyslog.syslog(syslog.LOG_ERR, 'queue is full')\ntime.sleep(600)\n",
    );
    sandbox.configure(
        "{logging: {format: 'json', syslog: true}, jobs: [{name: 'other', exec: 'sleep 600'},
          {name: 'mail', shell: 'python3 send.py & wait', user: 'nobody', env: {PATH: '/usr/bin:/bin'}},
          {name: 'brief', exec: 'logger -p warning -t x gone'}]}",
    );
    let script = "mount -t tmpfs none /dev && mknod -m 666 /dev/null c 1 3 && exec \"$0\" -config config.json5";
    let mut supervisor =
        sandbox.launch(sandbox.command("unshare").args(["--mount", "sh", "-c", script, under_test()]), |_| {});
    for (text, expected) in
        [("queue is full", json!(["mail", "error", "syslog"])), ("x: gone", json!(["brief", "warning", "syslog"]))]
    {
        supervisor.await_log(text);
        let record: Value =
            serde_json::from_str(supervisor.log().lines().find(|line| line.contains(text)).unwrap()).unwrap();
        assert_eq!(json!(["job", "level", "stream"].map(|key| &record[key])), expected);
    }
    assert_eq!(supervisor.stop(), 0);
}

#[test]
#[ignore = "needs root, unshare, busybox and python3"]
fn every_senders_words_arrive_whole_also_just_before_the_exit() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "send.py",
        "import logging, logging.handlers, syslog
logging.root.addHandler(logging.handlers.SysLogHandler('/dev/log'))
logging.error('1 of 3 payment workers has failed to start')
syslog.openlog('glibc'); syslog.syslog('1 of 3')
for n in range(30): logging.error('€' * 60000)",
    );
    sandbox.write(
        "send",
        "for form in '' --rfc3164 --rfc5424=notq; do logger $form -t logger 1 of 3; done
         busybox logger -t busybox 1 of 3; exec python3 send.py",
    );
    sandbox.configure("{logging: {format: 'plain', syslog: true}, jobs: [{name: 'a', exec: 'sh send'}]}");
    let script = "mount -t tmpfs none /dev && mknod -m 666 /dev/null c 1 3 && exec \"$0\" -config config.json5";
    let mut supervisor =
        sandbox.launch(sandbox.command("unshare").args(["--mount", "sh", "-c", script, under_test()]), |_| {});
    assert_eq!(supervisor.wait(), 0);
    let lines = sandbox.lines("stdout");
    let (short, long) = lines.split_at(6);
    let words = ["logger: 1 of 3", "busybox: 1 of 3", "1 of 3 payment workers has failed to start", "glibc: 1 of 3"];
    assert_eq!(short, [0, 0, 0, 1, 2, 3].map(|index| words[index]));
    assert!(long.concat() == "€".repeat(30 * 60_000) && long.iter().all(|line| line.len() <= 64 * 1024));
}

#[test]
#[ignore = "needs root and unshare"]
fn the_only_job_is_credited_also_when_its_start_took_two_attempts() {
    let sandbox = Sandbox::new();
    // With no `#!` line, the first exec fails. The supervisor is suspended until the sender is gone.
    sandbox.executable("script", "kill -STOP $PPID; logger -t other hello; kill -CONT $PPID; exec sleep 600");
    sandbox.configure("{logging: {format: 'json', syslog: true}}");
    let script =
        "mount -t tmpfs none /dev && mknod -m 666 /dev/null c 1 3 && exec \"$0\" -config config.json5 -- ./script";
    let mut supervisor =
        sandbox.launch(sandbox.command("unshare").args(["--mount", "sh", "-c", script, under_test()]), |_| {});
    supervisor.await_log("hello");
    let log = supervisor.log();
    let record: Value = serde_json::from_str(log.lines().find(|line| line.contains("hello")).unwrap()).unwrap();
    assert_eq!(record["job"], "app");
    supervisor.stop();
}
