//! A call that only adds a convenience fails no start, and what cannot be done is said.

use nix::errno::Errno;

use crate::support::{Ran, Sandbox, Supervisor, free_port, seccomp, under_test};

fn run_without(call: libc::c_long, arguments: &[&str]) -> Ran {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command(under_test());
    seccomp::refuse(&mut command, call, Errno::EPERM);
    Ran::of(command.args(["--socket", "control.sock"]).args(arguments))
}

#[test]
fn where_clone3_is_refused_a_wrapped_command_and_a_files_jobs_run() {
    assert_eq!(run_without(libc::SYS_clone3, &["--", "echo", "hello"]).ok(), "hello\n");
    let config = "{jobs: [{name: 'a', exec: 'echo hello', essential: true}]}";
    assert!(run_without(libc::SYS_clone3, &["-config", config]).ok().contains(" hello\n"));
}

#[test]
#[ignore = "needs root and the static binary"]
fn the_static_binary_adds_no_filter_of_its_own_for_that() {
    let mut command = Sandbox::new().command(crate::docker::static_binary());
    seccomp::refuse(command.current_dir("/"), libc::SYS_clone3, Errno::EPERM);
    let filters = |status: &str| -> Option<u32> {
        status.lines().find_map(|line| line.strip_prefix("Seccomp_filters:")?.trim().parse().ok())
    };
    let sandbox = Sandbox::new();
    command.arg("--socket").arg(sandbox.path("control.sock")).args(["--", "cat", "/proc/self/status"]);
    let ours = filters(&std::fs::read_to_string("/proc/self/status").unwrap()).unwrap();
    assert_eq!(filters(&Ran::of(&mut command).ok()), Some(ours + 1));
}

#[test]
#[ignore = "needs root"]
fn where_no_thread_can_be_made_the_cause_is_still_told() {
    let sandbox = Sandbox::new();
    sandbox.executable("pilotlight", std::fs::read(under_test()).unwrap());
    let line =
        "exec setpriv --reuid 61010 --regid 61010 --clear-groups prlimit --nproc=1 ./pilotlight --socket s -- true";
    Ran::of(sandbox.command("sh").args(["-c", line])).fails(126, &["app: cannot start"]);
}

#[test]
#[ignore = "needs root"]
fn jobs_start_whichever_convenience_is_refused() {
    let calls = [
        libc::SYS_fchmod,
        libc::SYS_fchmodat,
        libc::SYS_fchown,
        libc::SYS_fchownat,
        libc::SYS_flock,
        libc::SYS_fstatfs,
        libc::SYS_capget,
        libc::SYS_prctl,
        libc::SYS_statx,
    ];
    for call in calls {
        let config = "{jobs: [
            {name: 'logged', user: 1234, exec: 'echo first', dirs: ['.'], checks: [{notify: true}]},
            {name: 'raw', user: 1234, exec: 'echo second', logging: {raw: true}},
            {name: 'tty', user: 1234, exec: 'echo third', tty: true},
        ]}";
        let ran = run_without(call, &["-config", config]);
        assert!(
            ran.code == 0 && ["first", "second", "third"].iter().all(|word| ran.stdout.contains(word)),
            "{call}: {ran:?}"
        );
    }
}

#[test]
#[ignore = "needs root"]
fn the_capabilities_that_the_manual_lists_are_enough() {
    let sandbox = Sandbox::new();
    let say = "shell: 'echo $0 >/dev/stdout; exec sleep 600', user: 1234";
    sandbox.configure(&format!(
        "{{jobs: [{{name: 'logged', {}, dirs: [{{path: 'made/deep', mode: '0700'}}], checks: [{{memory: '1GB', interval: 1}}]}},
                  {{name: 'raw', {}, logging: {{raw: true}}, deploy: {{listen: '127.0.0.1:{}'}}}},
                  {{name: 'tty', {}, tty: true}}]}}",
        say.replace("$0", "first > made/deep/file; cat made/deep/file"),
        say.replace("$0", "second"),
        free_port(),
        say.replace("$0", "third"),
    ));
    let line =
        "exec setpriv --bounding-set -all,+setuid,+setgid,+kill --inh-caps -all $PILOTLIGHT -config config.json5";
    let mut supervisor = sandbox.launch(sandbox.command("sh").args(["-c", line]), |_| {});
    ["first\n", "second\n", "third\n"].iter().for_each(|word| supervisor.await_log(word));
    supervisor.await_job("logged", "health", "healthy");
    supervisor.cli(&["restart", "logged"]).ok();
    assert_eq!(supervisor.stop(), 0);
    let log = supervisor.log();
    assert!(!log.contains("cannot") && !log.contains("not open"), "{log}");
}

/// Starts the supervisor where /proc hides other users' processes, and without these capabilities.
fn launch_under_hidepid(sandbox: &Sandbox, dropped: &str) -> Supervisor {
    let line = format!(
        "mount -t proc -o hidepid=2,gid=77 none /proc && exec setpriv --bounding-set {dropped} $PILOTLIGHT -config config.json5"
    );
    sandbox.launch(sandbox.command("unshare").args(["--mount", "sh", "-c", &line]), |_| {})
}

#[test]
#[ignore = "needs root, for namespaces"]
fn a_memory_check_says_that_proc_hides_a_job_or_its_workers() {
    for keys in ["user: 1234, exec: 'sleep 600'", "shell: 'setpriv --reuid 1234 sleep 600 & wait'"] {
        let sandbox = Sandbox::new();
        sandbox.configure(&format!("{{jobs: [{{name: 'a', {keys}, checks: [{{memory: '1GB', interval: '50ms'}}]}}]}}"));
        let supervisor = launch_under_hidepid(&sandbox, "-sys_ptrace");
        supervisor.await_log("warning: a: its memory cannot be measured against the limit of 1 GiB: /proc hides");
        let job = supervisor.await_job("a", "health", "healthy");
        crate::support::eventually("the check says so", || {
            supervisor.job("a")["checks"][0]["output"].to_string().contains("cannot be measured")
        });
        assert_eq!(job["restarts"], 0);
    }
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn a_daemon_that_proc_hides_is_named_at_a_stop_and_ended_at_the_shutdown() {
    let sandbox = Sandbox::new();
    sandbox.write("start", "setsid -f sh -c 'echo $$ > pid; exec sleep 600'; exec sleep 600");
    sandbox.configure("{jobs: [{name: 'a', user: 1234, exec: 'sh start', stopDescendants: true}]}");
    let mut supervisor = launch_under_hidepid(&sandbox, "-sys_ptrace,-sys_resource");
    let daemon = crate::jobs::pid_in(&supervisor, "pid");
    assert!(supervisor.cli(&["stop", "a"]).ok().contains(&format!("may have left processes running (pid {daemon})")));
    assert_eq!(supervisor.stop(), 0);
    assert!(!crate::support::is_alive(daemon));
}
