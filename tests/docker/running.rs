//! As PID 1: stopping, terminals, `docker exec` and a locked-down container.

use std::process::Command;

use super::engine::{Image, docker};
use crate::support::pty::Terminal;
use crate::support::{Sandbox, eventually};

const LOCKED_DOWN: [&str; 4] = ["--read-only", "--user=12345", "--cap-drop=ALL", "--security-opt=no-new-privileges"];
const SERVER: &str = "{stopTimeout: 600, jobs: [{name: 'side', exec: 'sleep 600'},
    {name: 'web', shell: 'trap \"exit 42\" TERM; echo uid-$(id -u); while :; do sleep 0.05; done', essential: true}]}";

#[test]
#[ignore = "needs Docker, busybox-static and the static binary"]
fn docker_stop_is_prompt_and_gives_the_commands_code() {
    let image = Image::with_shell();
    let cases: [(&[&str], i32); 3] = [
        (&["--", "sh", "-c", "echo uid-0; exec sleep 600"], 143),
        (&["--", "sh", "-c", "trap 'exit 0' TERM; echo uid-0; while :; do sleep 0.05; done"], 0),
        (&["-config", SERVER], 42),
    ];
    for (arguments, code) in cases {
        let container = image.start(&[], arguments);
        container.await_log("uid-0");
        assert_eq!(container.stop(), code, "{arguments:?}");
    }
}

#[test]
#[ignore = "needs Docker, busybox-static and the static binary"]
fn docker_exec_finds_the_supervisor_with_no_arguments() {
    let image = Image::with_shell();
    let elsewhere = SERVER.replacen('{', "{control: {socket: '/elsewhere.sock'},", 1);
    let cases: [(&[&str], &str); 3] = [(&[], SERVER), (&LOCKED_DOWN, SERVER), (&[], &elsewhere)];
    for (flags, config) in cases {
        let container = image.start(flags, &["-config", config]);
        container.await_log("uid-");
        container.exec(&["pilotlight", "wait", "web", "started", "--timeout", "30s"]).ok();
        let status = container.exec(&["pilotlight", "status"]).ok();
        assert!(status.lines().any(|line| line.contains("web") && line.contains("running")), "{status}");
    }
}

#[test]
#[ignore = "needs Docker, busybox-static and the static binary"]
fn root_finds_the_supervisor_of_another_users_container() {
    let image = Image::with_shell();
    let container = image.start(&["--read-only", "--user=12345"], &["-config", SERVER]);
    container.await_log("uid-12345");
    docker(&["exec", "--user=0", &container.name, "pilotlight", "-ping"]).ok();
}

#[test]
#[ignore = "needs Docker, busybox-static and the static binary"]
fn an_unknown_user_on_a_read_only_root_runs_jobs() {
    let image = Image::with_shell();
    let container = image.start(&LOCKED_DOWN, &["-config", SERVER]);
    container.await_log("uid-12345");
    assert_eq!(container.stop(), 42);

    let ran = image.run(&LOCKED_DOWN, &["--", "id", "-u"]);
    assert_eq!((ran.code, &*ran.stdout, &*ran.stderr), (0, "12345\n", ""));
    let config = "{control: {socket: '/bin/control.sock'}, jobs: [{name: 'job', exec: 'id'}]}";
    image.run(&LOCKED_DOWN, &["-config", config]).fails(1, &["control.socket", "/bin/control.sock"]);
    let config = "{jobs: [{name: 'job', exec: 'id', user: 7, essential: true}]}";
    let ran = image.run(&LOCKED_DOWN, &["-config", config]);
    assert!(ran.code == 126 && ran.stdout.contains("user cannot be changed"), "{ran:?}");
}

#[test]
#[ignore = "needs Docker, busybox-static and the static binary"]
fn an_interactive_shell_works_through_docker_on_a_terminal() {
    let image = Image::with_shell();
    let container = image.create(&["-it", "--env=PS1=ready> "], &["--", "sh"]);
    let (mut terminal, mut client) = (Terminal::new(), Command::new("docker"));
    client.args(["start", "--attach", "--interactive", &container.name]);
    let mut client = Sandbox::new().launch(&mut client, |command| terminal.attach(command));
    terminal.exercise_shell();
    terminal.press("exit 7\n");
    assert_eq!((client.wait(), container.wait()), (7, 7));
}

#[test]
#[ignore = "needs Docker, busybox-static and the static binary"]
fn the_orphans_of_docker_exec_are_reaped_and_the_runtime_may_kill() {
    let image = Image::with_shell();
    let container = image.start(&[], &["--", "sh", "-c", "trap '' TERM; echo up; exec sleep 600"]);
    container.await_log("up");
    let orphan = format!("/proc/{}", container.exec(&["sh", "-c", "sleep 0.2 >/dev/null & echo $!"]).ok().trim());
    eventually("the orphan is reaped", || container.exec(&["sh", "-c", &format!("[ ! -e {orphan} ]")]).code == 0);
    docker(&["stop", "-t", "1", &container.name]).ok();
    assert_eq!(container.wait(), 137);
}

#[test]
#[ignore = "needs Docker, busybox-static and the static binary"]
fn a_profile_is_sourced_by_sh_in_an_image_without_bash() {
    let (image, home) = (Image::with_shell(), Sandbox::new());
    home.write(".profile", "export WORD=sourced");
    let config = "{jobs: [{name: 'job', shell: 'echo is-$WORD', workdir: '/home', profile: true, essential: true}]}";
    let log = image.run(&[&format!("--volume={}:/home:ro", home.root().display())], &["-config", config]).ok();
    assert!(log.contains("is-sourced"), "{log}");
}

#[test]
#[ignore = "needs Docker, busybox-static and the static binary"]
fn locked_down_containers_that_share_dev_shm_each_report_their_own_health() {
    let image = Image::with_shell();
    let config = |check| {
        format!("{{jobs: [{{name: 'is-{check}', exec: 'sleep 600', health: {{exec: '{check}', interval: 1}}}}]}}")
    };
    let passing = image.start(&[&LOCKED_DOWN[..], &["--ipc=shareable"]].concat(), &["-config", &config("true")]);
    eventually("the first is healthy", || passing.exec(&["pilotlight", "health"]).code == 0);
    let shared = format!("--ipc=container:{}", passing.name);
    let failing = image.start(&[&LOCKED_DOWN[..], &[&shared]].concat(), &["-config", &config("false")]);
    failing.await_log("--socket /dev/shm/");
    eventually("the second answers for itself", || failing.exec(&["pilotlight", "health"]).stdout.contains("is-false"));
    assert_eq!(failing.exec(&["pilotlight", "health"]).code, 1);
    passing.exec(&["pilotlight", "health"]).ok();
}
