//! What happens before a start: variables from files, folders, and a folder of scripts.

use std::os::unix::fs::{MetadataExt, lchown, symlink};

use crate::support::{Sandbox, start};

#[test]
fn a_secret_is_read_at_each_start_and_shown_nowhere() {
    let sandbox = Sandbox::new();
    sandbox.write("secret", "hun\\ter $2\n\n");
    let mut supervisor = sandbox.start(
        r#"{logging: {level: 'DEBUG'}, jobs: [{name: 'stay'}, {name: 'a', shell: 'printf "[%s%s]\\n" "$A" "$B" >> seen',
            env: {B: 'usual'}, envFromFile: {A: 'secret', B: ''}, envFile: [{path: 'absent', required: false}]}]}"#,
    );
    assert_eq!(sandbox.await_lines("seen", 2), ["[hun\\ter $2", "usual]"]);
    supervisor.await_job("a", "state", "finished");
    sandbox.write("secret", "new\r\n");
    sandbox.cli(&["start", "a"]).ok();
    assert_eq!(sandbox.await_lines("seen", 3)[2], "[newusual]");
    assert!(!(supervisor.log() + &sandbox.cli(&["status", "a", "--json"]).ok()).contains("hun"));
    supervisor.await_job("a", "state", "finished");
    std::fs::remove_file(sandbox.path("secret")).unwrap();
    assert!(sandbox.cli(&["start", "a"]).stderr.contains("envFromFile.A: cannot read secret"));
    supervisor.stop();
}

#[test]
#[ignore = "needs root"]
fn folders_are_given_to_the_user_but_not_through_that_users_link() {
    let sandbox = Sandbox::new();
    symlink(sandbox.root(), sandbox.path("link")).unwrap();
    lchown(sandbox.path("link"), Some(1234), None).unwrap();
    let mut supervisor = sandbox.start(
        "{jobs: [{name: 'a', exec: 'touch run/a/file', userIfRoot: 1234, dirs: ['run/a', {path: 'private', mode: '0700'}]},
                 {name: 'b', exec: 'true', user: 1234, dirs: 'link'}]}",
    );
    supervisor.wait();
    let stat = |name| sandbox.path(name).metadata().unwrap();
    assert_eq!(["run", "run/a", "run/a/file", "private", "."].map(|name| stat(name).uid()), [0, 1234, 1234, 1234, 0]);
    assert_eq!(stat("private").mode() & 0o777, 0o700);
    assert!(supervisor.log().contains("dirs: link: "), "{}", supervisor.log());
}

#[test]
fn parts_run_in_order_up_to_the_first_failure() {
    let sandbox = Sandbox::new();
    for (name, code) in [("20-b", 0), ("10-a.sh", 0), ("30-c", 3), ("40-d", 0)] {
        sandbox.executable(&format!("parts/{name}"), format!("#!/bin/sh\necho {name} >> order; exit {code}"));
    }
    let mut supervisor = sandbox.start("{jobs: [{name: 'init', runParts: 'parts', essential: true}]}");
    assert_eq!(supervisor.wait(), 3);
    assert_eq!(sandbox.lines("order"), ["10-a.sh", "20-b", "30-c"]);
    assert_eq!(start("{jobs: [{name: 'init', runParts: 'absent', essential: true}]}").wait(), 0);
}

#[test]
fn unlimited_attempts_restart_whenever_it_fails() {
    let mut supervisor = start(
        "{jobs: [{name: 'a', shell: 'echo >> runs; [ $(wc -l < runs) = 5 ]', restart: {attempts: 'unlimited', delay: 0, on: 'failure'}}]}",
    );
    assert_eq!((supervisor.wait(), supervisor.lines("runs").len()), (0, 5));
}
