//! Links that a job's user has put where root reads, writes or listens.

use std::os::unix::fs::{MetadataExt, chown};

use super::{SECRET, USER, link, set_mode, with_secret};
use crate::support::{Ran, Sandbox, Signal, eventually, under_test};

const REFUSAL: &str = "is a link by uid 1234";

/// Runs a job of the user that prints the `TOKEN` of this env file.
fn read_env(sandbox: &Sandbox, file: &str) -> Ran {
    sandbox.configure(&format!(
        "{{jobs: [{{name: 'a', user: {USER}, envFile: '{file}', shell: 'echo got-$TOKEN', essential: true}}]}}"
    ));
    sandbox.cli(&["-config", "config.json5"])
}

#[test]
#[ignore = "needs root"]
fn a_users_link_leads_only_where_that_user_could_go() {
    let sandbox = with_secret();
    sandbox.write("private/readable", SECRET);
    link(&sandbox, "app/direct", "private/secret", USER);
    link(&sandbox, "app/folder", "private", USER);
    link(&sandbox, "roots", "private/secret", 0);
    link(&sandbox, "app/indirect", "roots", USER);
    link(&sandbox, "onward", "app/direct", 0);
    link(&sandbox, "app/proc", "/proc/self/environ", USER);
    for file in ["app/direct", "app/folder/secret", "app/folder/readable", "app/indirect", "onward", "app/proc"] {
        let ran = read_env(&sandbox, file);
        assert!(ran.code == 126 && ran.stdout.contains(REFUSAL) && !ran.stdout.contains("got-"), "{file}: {ran:?}");
    }
}

#[test]
#[ignore = "needs root"]
fn what_an_images_author_has_put_there_is_read() {
    let sandbox = with_secret();
    // A mounted secret as Kubernetes lays it out, a root-only file among the user's, and the user's own release.
    link(&sandbox, "app/..data", "private", 0);
    link(&sandbox, "app/mounted", "app/..data/secret", 0);
    for (file, owner) in [("app/roots.env", 0), ("app/v2/.env", USER)] {
        chown(sandbox.write(file, SECRET), Some(owner), None).unwrap();
        set_mode(&sandbox, file, 0o600);
    }
    link(&sandbox, "app/current", "app/v2", USER);
    for file in ["private/secret", "app/mounted", "app/roots.env", "app/current/.env"] {
        assert!(read_env(&sandbox, file).ok().contains("got-only-for-root"), "{file}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_hard_link_counts_as_the_users_where_the_kernel_would_let_the_user_make_it() {
    let sandbox = with_secret();
    std::fs::hard_link(sandbox.path("private/secret"), sandbox.path("app/.env")).unwrap();
    sandbox.configure(&format!(
        "{{jobs: [{{name: 'a', user: {USER}, envFile: 'app/.env', exec: 'true', essential: true}}]}}"
    ));
    for (protected, code) in [(1, 0), (0, 126)] {
        sandbox.write("setting", format!("{protected}\n"));
        let script = "mount --bind setting /proc/sys/fs/protected_hardlinks && exec $PILOTLIGHT -config config.json5";
        let ran = Ran::of(sandbox.command("unshare").args(["--mount", "sh", "-c", script]));
        assert_eq!((ran.code, ran.stdout.contains(REFUSAL)), (code, code != 0), "{ran:?}");
    }
}

#[test]
#[ignore = "needs root"]
fn nothing_is_written_or_created_through_a_users_link_at_start() {
    let sandbox = with_secret();
    link(&sandbox, "app/file", "private/secret", USER);
    link(&sandbox, "app/missing", "private/new", USER);
    link(&sandbox, "app/folder", "private", USER);
    for key in [
        "logging: {output: 'app/file'}",
        "logging: {output: 'app/missing'}",
        "logging: {output: 'app/folder/new'}",
        "control: {socket: 'app/folder/new'}",
    ] {
        sandbox.configure(&format!("{{{key}, jobs: [{{name: 'a', exec: 'echo line'}}]}}"));
        sandbox.cli(&["-config", "config.json5"]).fails(1, &[REFUSAL]);
    }
    sandbox.cli(&["-config", "config.json5", "-template", "-out", "app/file"]).fails(1, &[REFUSAL]);
    sandbox.cli(&["-config", "app/file", "-template"]).fails(1, &[REFUSAL]);
    sandbox.cli(&["--config-dir", "app/folder"]).fails(1, &[REFUSAL]);
    assert_eq!((&*sandbox.read("private/secret"), sandbox.exists("private/new")), (SECRET, false));
}

#[test]
#[ignore = "needs root"]
fn a_log_is_neither_reopened_nor_rotated_through_a_users_link() {
    let sandbox = with_secret();
    std::fs::create_dir(sandbox.path("app/logs")).unwrap();
    let mut supervisor = sandbox.start(
        "{logging: {output: 'app/logs/secret', maxSize: 200},
          jobs: [{name: 'keep', exec: 'sleep 600'}, {name: 'talk', exec: 'seq 50', when: {source: 'SIGHUP'}}]}",
    );
    supervisor.await_ready();
    std::fs::rename(sandbox.path("app/logs"), sandbox.path("app/moved")).unwrap();
    link(&sandbox, "app/logs", "private", USER);
    supervisor.signal(Signal::SIGUSR1);
    supervisor.await_log("cannot reopen");
    supervisor.signal(Signal::SIGHUP);
    supervisor.await_log("cannot rotate");
    eventually("the old file has every line", || sandbox.read("app/moved/secret").ends_with(" 50\n"));
    assert_eq!(supervisor.stop(), 0);
    assert_eq!((&*sandbox.read("private/secret"), sandbox.exists("private/secret.1")), (SECRET, false));
}

#[test]
#[ignore = "needs root"]
fn a_log_may_be_a_link_to_dev_stdout_whoever_owns_that() {
    for owner in [0, USER] {
        let sandbox = with_secret();
        link(&sandbox, "app/log", "/dev/stdout", owner);
        sandbox.configure("{logging: {output: 'app/log'}, jobs: [{name: 'a', exec: 'echo said'}]}");
        assert!(sandbox.cli(&["-config", "config.json5"]).ok().contains(" said\n"));
    }
}

#[test]
#[ignore = "needs root"]
fn the_state_folder_is_not_written_through_a_users_link() {
    let sandbox = with_secret();
    link(&sandbox, "app/statuses", "private", USER);
    let mut supervisor = sandbox.start("{stateDir: 'app', checks: [{id: 'beat', ttl: 600}]}");
    supervisor.await_ready();
    supervisor.cli(&["check", "pass", "beat"]).ok();
    supervisor.await_log("stateDir: cannot write");
    assert_eq!((supervisor.stop(), sandbox.path("private").read_dir().unwrap().count()), (0, 1));
}

#[test]
#[ignore = "needs root"]
fn a_token_a_certificate_and_a_socket_are_not_reached_through_a_users_link() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    let cases = [
        ("CONSUL_HTTP_TOKEN_FILE", address.to_string()),
        ("UNUSED", "unix://app/link".to_owned()),
        ("CONSUL_CACERT", format!("https://{address}")),
    ];
    for (variable, address) in cases {
        let sandbox = with_secret();
        link(&sandbox, "app/link", "private/secret", USER);
        let address = address.replace("//app", &format!("//{}", sandbox.path("app").display()));
        let config = format!("{{consul: '{address}', watches: [{{name: 'web', interval: 1}}]}}");
        sandbox.start_with(&config, |command| _ = command.env(variable, "app/link")).await_log(REFUSAL);
    }
}

#[test]
#[ignore = "needs root"]
fn the_control_socket_works_in_a_users_folder() {
    let sandbox = with_secret();
    let mut supervisor = sandbox.start("{control: {socket: 'app/control'}, jobs: [{name: 'a', exec: 'sleep 600'}]}");
    eventually("it answers", || sandbox.cli(&["--socket", "app/control", "-ping"]).code == 0);
    assert_eq!(sandbox.path("app/control").metadata().unwrap().mode() & 0o777, 0o666);
    assert_eq!((supervisor.stop(), sandbox.exists("app/control")), (0, false));
}

#[test]
#[ignore = "needs root"]
fn a_reload_refuses_a_file_that_has_passed_to_a_jobs_user() {
    let sandbox = with_secret();
    let config = |jobs: &str| format!("{{control: {{socket: 'control.sock'}}, stateDir: 'state', jobs: [{jobs}]}}");
    sandbox.write("app/config.json5", config(&format!("{{name: 'web', user: {USER}, exec: 'sleep 600'}}")));
    let mut supervisor = sandbox.launch(sandbox.command(under_test()).args(["-config", "app/config.json5"]), |_| {});
    supervisor.await_log("could have anything run as root");
    let swapped = sandbox.write("app/config.json5", config("{name: 'web', exec: 'touch as-root'}"));
    chown(swapped, Some(USER), None).unwrap();
    supervisor.await_ready();
    sandbox.cli(&["reload"]).fails(1, &["app/config.json5", "now belongs to uid 1234"]);
    assert_eq!((supervisor.stop(), sandbox.exists("as-root")), (0, false));
}
