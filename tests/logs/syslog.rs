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
