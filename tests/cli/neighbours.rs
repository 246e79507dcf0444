//! Several supervisors on one machine or in one pod: a command reaches the one that it means, or none.

use std::os::unix::fs::symlink;
use std::process::Command;

use crate::support::*;

const WEB: &str = "{stateDir: 'state', jobs: [{name: 'web', exec: 'sleep 600'}]}";

/// Mounts over every place where a socket can go, and keeps them for as long as it lives.
struct Machine(Supervisor);

impl Machine {
    /// `options` are those of /var/run.
    fn new(options: &str) -> Self {
        let sandbox = Sandbox::new();
        sandbox.write("bin/pilotlight", "");
        for name in ["containerpilot", "supervisord", "supervisorctl"] {
            symlink("pilotlight", sandbox.path("bin").join(name)).unwrap();
        }
        // The sandbox and the binary may be in /tmp, so they are mounted again in the new one.
        let script = format!(
            "set -e; mount --bind $PILOTLIGHT bin/pilotlight; mount -t tmpfs -o {options} none /var/run
             mount -t tmpfs none /dev/shm; mount -t tmpfs none /tmp
             mkdir -p $SANDBOX; mount --no-canonicalize --rbind . $SANDBOX; touch up; exec sleep 600"
        );
        let holder = sandbox.launch(sandbox.command("unshare").args(["--mount", "sh", "-c", &script]), |_| {});
        holder.await_file("up");
        Self(holder)
    }

    fn command(&self, namespaces: &[&str], pid: i32, line: &str) -> Command {
        let mut command = self.0.command("nsenter");
        command.args(namespaces).args(["--target", &pid.to_string(), "sh", "-c"]);
        command.arg(format!("cd $SANDBOX; PATH=$SANDBOX/bin:$PATH TMPDIR=/proc/absent exec env {line}"));
        command
    }

    fn run(&self, line: &str) -> Ran {
        Ran::of(&mut self.command(&["--mount"], self.0.pid(), line))
    }

    fn launch(&self, line: &str) -> Supervisor {
        self.0.launch(&mut self.command(&["--mount"], self.0.pid(), line), |_| {})
    }

    /// Starts a supervisor with these arguments, which also name it.
    fn start(&self, arguments: &str) -> Supervisor {
        let supervisor = self.launch(&format!("pilotlight {arguments}"));
        eventually("it answers", || self.run(&format!("pilotlight {arguments} -ping")).code == 0);
        supervisor
    }

    fn answering(&self, prefix: &str) -> serde_json::Value {
        self.run(&format!("{prefix} status --json")).json()["pid"].take()
    }
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn supervisors_that_start_together_are_each_reached_by_their_file_and_say_where_they_are() {
    let machine = Machine::new("rw");
    let mut all: Vec<Supervisor> = (0..8)
        .map(|n| {
            machine.0.write(&format!("p{n}.json5"), WEB);
            machine.launch(&format!("pilotlight -config p{n}.json5"))
        })
        .collect();
    for (n, supervisor) in all.iter().enumerate() {
        eventually("it answers", || machine.run(&format!("pilotlight -config p{n}.json5 -ping")).code == 0);
        assert_eq!(machine.answering(&format!("pilotlight -config ./bin/../p{n}.json5")), supervisor.pid());
        assert_eq!(machine.answering(&format!("CONTAINERPILOT=p{n}.json5 pilotlight")), supervisor.pid());
    }
    all.iter_mut().for_each(|supervisor| assert_eq!(supervisor.stop(), 0));
    assert_eq!(machine.0.log().matches("`--socket /dev/shm/pilotlight-").count(), 7, "{}", machine.0.log());
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn the_sockets_of_killed_supervisors_do_not_pile_up() {
    let machine = Machine::new("rw");
    machine.0.write("shop.json5", WEB);
    machine.0.write("blog.json5", WEB);
    machine.0.write("wiki.json5", "{jobs: [{name: 'a', when: {interval: '1h'}, exec: 'true'}]}");
    let mut others = ["shop", "blog"].map(|name| machine.start(&format!("-config {name}.json5")));
    for _ in 0..3 {
        let mut wiki = machine.start("-config wiki.json5");
        send(wiki.pid(), Signal::SIGKILL);
        wiki.wait();
    }
    assert_eq!(machine.run("ls /dev/shm").ok().lines().count(), 2);
    others.iter_mut().for_each(|supervisor| assert_eq!(supervisor.stop(), 0));
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn a_file_that_nobody_runs_reaches_nobody_and_the_error_says_who_runs() {
    let machine = Machine::new("rw");
    machine.0.write("shop.json5", WEB);
    machine.0.write("blog.json5", WEB);
    machine.0.write("Procfile", "web: sleep 600\n");
    let mut shop = machine.start("-config shop.json5");
    for prefix in [
        "pilotlight -config blog.json5",
        "pilotlight -config absent.json5",
        "pilotlight -config '{jobs: []}'",
        "pilotlight --procfile Procfile",
        "CONTAINERPILOT=blog.json5 pilotlight",
        // As in one of the shop's jobs.
        "PILOTLIGHT_SOCKET=/var/run/containerpilot.socket pilotlight -config blog.json5",
    ] {
        let found = format!("pid {} runs {}", shop.pid(), shop.path("shop.json5").display());
        machine.run(&format!("{prefix} stop web")).fails(1, &["no supervisor answers for", &found]);
    }
    assert_eq!(machine.run("containerpilot -config blog.json5 -ping").ok(), "ok\n");
    assert_eq!(machine.run("pilotlight status --json").json()["jobs"][0]["state"], "running");
    assert_eq!(shop.stop(), 0);
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn a_procfile_a_text_and_a_link_that_has_moved_name_their_supervisors_beside_a_frozen_one() {
    let machine = Machine::new("rw");
    for name in ["frozen.json5", "one/app.json5", "two/app.json5"] {
        machine.0.write(name, WEB);
    }
    machine.0.write("Procfile", "web: sleep 600\n");
    symlink("one", machine.0.path("current")).unwrap();
    let frozen = machine.start("-config frozen.json5");
    let names = ["-config current/app.json5", "--procfile Procfile", &format!("-config \"{WEB}\"")];
    let all = names.map(|name| machine.start(name));
    frozen.signal(Signal::SIGSTOP);
    Ran::of(machine.0.command("ln").args(["-sfn", "two", "current"])).ok();
    for (name, supervisor) in names.iter().zip(&all) {
        assert_eq!(machine.answering(&format!("pilotlight {name}")), supervisor.pid());
    }
    assert_eq!(machine.answering("pilotlight -config two/app.json5"), all[0].pid());
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn a_command_that_names_none_of_several_further_supervisors_asks_which() {
    let machine = Machine::new("ro");
    let [mut first, mut second, mut third] = ["a", "b", "c"].map(|name| {
        machine.0.write(name, WEB);
        machine.start(&format!("-config {name}"))
    });
    assert_eq!(machine.answering("pilotlight"), first.pid());
    first.stop();
    machine.run("pilotlight stop web").fails(1, &["several supervisors run", "/b", "/c"]);
    second.stop();
    assert_eq!(machine.answering("pilotlight"), third.pid());
    third.stop();
}

#[test]
#[ignore = "needs root, for namespaces"]
fn each_container_of_a_pod_asks_its_own_supervisor() {
    // The containers share /dev/shm, and in the second round /var/run as well.
    for options in ["ro", "rw"] {
        let machine = Machine::new(options);
        let containers = ["true", "false"].map(|check| {
            let job = format!("{{name: 'is-{check}', exec: 'sleep 600', health: {{exec: '{check}', interval: 1}}}}");
            machine.0.write(check, format!("{{stateDir: 'state', jobs: [{job}]}}"));
            let outer = machine.launch(&format!("unshare -pf --mount-proc --kill-child pilotlight -config {check}"));
            let init = outer.await_only_child();
            let machine = &machine;
            let inside = move |line: &str| Ran::of(&mut machine.command(&["--mount", "--pid"], init, line));
            eventually("it shows its job", || inside("pilotlight status").stdout.contains(&format!("is-{check}")));
            (outer, inside)
        });
        let [(_, passing), (_, failing)] = &containers;
        eventually("the first is healthy", || passing("pilotlight health").code == 0);
        let ran = failing("pilotlight health");
        assert!(ran.code == 1 && ran.stdout.contains("is-false"), "{ran:?}");
        assert!(failing("CONTAINERPILOT=of-the-image pilotlight status").ok().contains("is-false"));
        if options == "ro" {
            failing("pilotlight -config true status").fails(1, &["no supervisor answers for"]);
            machine.run("pilotlight status").fails(1, &["no supervisor answers at"]);
        }
    }
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn supervisorctl_acts_only_on_the_supervisor_that_its_file_or_its_address_names() {
    let machine = Machine::new("rw");
    let program = "[program:app]\ncommand=sleep 600\nstartsecs=0\n";
    let own = format!("127.0.0.1:{}", free_port());
    let daemon = "[supervisord]\nnodaemon=true\nchildlogdir=%(here)s\n";
    machine.0.write("local.conf", format!("{daemon}[inet_http_server]\nport={own}\n{program}"));
    machine.0.write("client.conf", format!("[supervisorctl]\nserverurl=http://{own}\n"));
    let address = format!("http://127.0.0.1:{}", free_port());
    machine.0.write("remote.conf", format!("[supervisorctl]\nserverurl={address}\n"));
    let mut local = machine.launch("supervisord -c local.conf");
    let is_running = || machine.run("supervisorctl -c local.conf status").stdout.contains("RUNNING");
    eventually("the program runs", is_running);
    for (flags, code, words) in [
        (format!("-c local.conf -s {address}"), 1, "refused connection"),
        ("-c remote.conf".to_owned(), 1, "local.conf"),
        ("-c local.conf -s localhost:9001".to_owned(), 2, "is not a URL"),
    ] {
        let ran = machine.run(&format!("supervisorctl {flags} shutdown"));
        assert!(ran.code == code && format!("{}{}", ran.stdout, ran.stderr).contains(words), "{ran:?}");
    }
    for flags in ["-c client.conf".to_owned(), format!("-s http://{own}")] {
        assert!(machine.run(&format!("supervisorctl {flags} status")).ok().contains("RUNNING"));
    }
    assert_eq!(local.stop(), 0);
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn supervisors_with_one_http_port_are_told_apart_by_their_files() {
    let (machine, port) = (Machine::new("rw"), free_port());
    let names = [("shop", port.to_string()), ("blog", port.to_string()), ("wiki", "%(ENV_P)s".to_owned())];
    let mut all = names.map(|(name, own)| {
        let text = format!(
            "[supervisord]\nnodaemon=true\nchildlogdir=%(here)s\npidfile={name}.pid\n[inet_http_server]\nport=127.0.0.1:{own}\n\
             [supervisorctl]\nserverurl=http://127.0.0.1:{port}\n[program:{name}]\ncommand=sleep 600\n"
        );
        machine.0.write(&format!("{name}.conf"), text);
        let supervisor = machine.launch(&format!("P={port} supervisord -c {name}.conf"));
        eventually("it is reached", || machine.run(&format!("supervisorctl -c {name}.conf status")).stdout.starts_with(name));
        supervisor
    });
    let ran = machine.run(&format!("supervisorctl -c shop.conf -s http://127.0.0.1:{port} shutdown"));
    assert!(ran.code == 1 && format!("{}{}", ran.stdout, ran.stderr).contains("several supervisors have"), "{ran:?}");
    all.iter_mut().for_each(|supervisor| assert_eq!(supervisor.stop(), 0));
}
