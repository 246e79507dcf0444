//! A job's script checks run as its user or not at all.

use super::USER;
use crate::support::{Sandbox, Supervisor};

const CHECK: &str = r#"{"ID": "probe", "ServiceID": "web", "Args": ["sh", "-c", "id -u >>uids"], "Interval": "50ms", "Timeout": "600s"}"#;
const DORMANT: &str = "there is no job `web` to run it as";

fn config(job: &str, rest: &str) -> String {
    format!(
        "{{control: {{socket: 'control.sock', enableScriptChecks: true}}, {rest}
           jobs: [{{name: '{job}', user: {USER}, exec: 'sleep 600'}}]}}"
    )
}

fn registered(sandbox: &Sandbox, check: &str) -> Supervisor {
    let supervisor = sandbox.start(&config("web", ""));
    assert_eq!(supervisor.request("PUT", "/v1/agent/check/register", check).0, 200);
    supervisor
}

#[track_caller]
fn assert_never_root(sandbox: &Sandbox) {
    assert!(sandbox.lines("uids").iter().all(|uid| *uid == USER.to_string()), "{}", sandbox.read("uids"));
}

#[test]
#[ignore = "needs root"]
fn a_registered_check_rests_while_its_job_is_gone_and_returns_with_it() {
    let sandbox = Sandbox::new();
    let mut supervisor = registered(&sandbox, CHECK);
    sandbox.await_lines("uids", 1);
    sandbox.configure(&config("other", ""));
    sandbox.cli(&["reload"]).ok();
    supervisor.await_log(DORMANT);
    assert_eq!(supervisor.stop(), 0);

    let mut supervisor = sandbox.start(&config("other", ""));
    supervisor.await_ready();
    assert!(sandbox.cli(&["status"]).ok().contains(DORMANT));
    let before = sandbox.lines("uids").len();
    sandbox.configure(&config("web", ""));
    sandbox.cli(&["reload"]).ok();
    sandbox.await_lines("uids", before + 1);
    assert_eq!(supervisor.stop(), 0);
    assert_never_root(&sandbox);
}

#[test]
#[ignore = "needs root"]
fn a_check_in_the_file_does_not_outlive_its_job_either() {
    let (sandbox, checks) = (Sandbox::new(), format!("checks: [{CHECK}],"));
    let mut supervisor = sandbox.start(&config("web", &checks));
    sandbox.await_lines("uids", 1);
    sandbox.configure(&config("other", &checks));
    sandbox.cli(&["reload"]).ok();
    supervisor.await_log(DORMANT);
    assert_eq!(supervisor.stop(), 0);
    assert_never_root(&sandbox);
}

#[test]
#[ignore = "needs root"]
fn a_stored_command_in_a_file_of_a_jobs_user_is_not_run() {
    let sandbox = Sandbox::new();
    assert_eq!(registered(&sandbox, &CHECK.replace(r#""ServiceID": "web","#, "")).stop(), 0);
    let record = sandbox.path("state/checks").read_dir().unwrap().next().unwrap().unwrap().path();
    std::os::unix::fs::chown(&record, Some(USER), None).unwrap();
    let supervisor = sandbox.start(&config("web", ""));
    supervisor.await_log("a job's user owns its file");
    assert_eq!(
        (&*supervisor.request("GET", "/v1/agent/checks", "").1.replace('\n', ""), record.exists()),
        ("{}", true)
    );
}
