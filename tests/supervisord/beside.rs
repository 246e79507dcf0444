//! The same files and commands on Debian's supervisord and on us. What each shows must be the same.

use super::{HEADER, await_state, ctl, launch, prepare};
use crate::support::{Signal, Supervisor, eventually};

/// What a scenario has seen of one supervisor.
struct Transcript {
    supervisor: Supervisor,
    seen: String,
}

impl Transcript {
    /// Pids, times and the folder are left out.
    fn note(&mut self, text: &str) {
        let varying = regex_lite::Regex::new(
            r"pid[ :]\d+|uptime [\d:]+|\w{3} \d\d \d\d:\d\d [AP]M|(?m)^\d{3,}$| (pool)?serial:\d+| len:\d+",
        )
        .unwrap();
        self.seen += &varying.replace_all(&text.replace(self.supervisor.root().to_str().unwrap(), "HERE"), "_");
    }

    fn run(&mut self, lines: &str) {
        for line in lines.split(", ") {
            let ran = ctl(&self.supervisor, line);
            self.note(&format!("$ {line}\n{}= {}\n", ran.stdout, ran.code));
        }
    }

    fn file(&mut self, name: &str) {
        self.note(&format!("{name}:\n{}", self.supervisor.read(name)));
    }

    fn await_states(&self, states: &str) {
        for (name, state) in states.split(' ').map(|pair| pair.split_once('=').unwrap()) {
            await_state(&self.supervisor, name, state);
        }
    }
}

fn compare(config: &str, scenario: impl Fn(&mut Transcript) + Sync) {
    let follow = |is_real| {
        let sandbox = prepare(is_real, config);
        let mut transcript =
            Transcript { supervisor: launch(&sandbox, &["-ns", "--config=supervisord.conf"]), seen: String::new() };
        scenario(&mut transcript);
        transcript.seen
    };
    let (theirs, ours) = std::thread::scope(|scope| {
        let theirs = scope.spawn(|| follow(true));
        let ours = follow(false);
        (theirs.join().unwrap(), ours)
    });
    let differing = ours.lines().zip(theirs.lines()).find(|(ours, theirs)| ours != theirs);
    assert!(ours == theirs && !ours.is_empty(), "{differing:?}\nours:\n{ours}\ntheirs:\n{theirs}");
}

#[test]
#[ignore = "needs supervisor"]
fn states_and_run_counts() {
    let counted = |name: &str, end: &str, keys: &str| {
        format!("[program:{name}]\ncommand=sh -c 'echo run >> {name}; {end}'\n{keys}\n")
    };
    let config = [
        counted("quick", "exit 0", "startsecs=30\nstartretries=1"),
        counted("done", "exit 0", "startsecs=0"),
        counted("never", "exit 3", "startsecs=0\nautorestart=false"),
        counted("codes", "exit $(($(wc -l < codes) - 1))", "startsecs=0\nexitcodes=2,9"),
        counted("always", "[ $(wc -l < always) -lt 3 ] || exec cat", "startsecs=0\nautorestart=true"),
        counted("manual", "exec cat", "autostart=false"),
        "[program:absent]\ncommand=no-such-program\nstartretries=0\n".to_owned(),
    ];
    compare(&config.concat(), |seen| {
        seen.supervisor.await_lines("codes", 3);
        seen.supervisor.await_lines("always", 3);
        seen.await_states("quick=FATAL done=EXITED never=EXITED codes=EXITED always=RUNNING absent=FATAL");
        seen.run(
            "status, status always, status nobody, status nobody:* always, pid manual, pid always, pid nobody, version",
        );
        ["quick", "done", "never", "codes", "always", "manual"].into_iter().for_each(|name| seen.file(name));
        seen.run("start absent, start quick, start manual, start manual, stop done, frobnicate now, shutdown");
        let code = seen.supervisor.wait();
        seen.run(&format!("status, pid {code}, shutdown"));
    });
}

#[test]
#[ignore = "needs supervisor"]
fn commands_on_groups_and_changes_to_the_file() {
    let group = "[group:site]\nprograms=web,queue\npriority=5\n[program:web]\ncommand=cat\nstartsecs=0\npriority=7\n\
                 [program:queue]\ncommand=cat\nstartsecs=0\nnumprocs=2\nprocess_name=q%(process_num)02d\n";
    let single = |name: &str, command: &str| format!("[program:{name}]\ncommand={command}\nstartsecs=0\n");
    compare(&(single("old", "cat") + &single("edited", "cat") + group), |seen| {
        seen.await_states("old=RUNNING");
        seen.run("status site:*, avail, reread, stop site:web, stop site:web, stop site, start site:*, restart site:q01, restart x");
        seen.run("signal CONT site:*, signal NOPE old, signal CONT x:*, start x:*, stop x:*, pid all, remove old, add old, add x");
        seen.supervisor
            .write("supervisord.conf", HEADER.to_owned() + &single("new", "cat") + &single("edited", "cat -u") + group);
        seen.run(
            "reread, avail, update new, update x, update, stop new, signal HUP new, remove new, status new, add new",
        );
        seen.await_states("new=RUNNING edited=RUNNING");
        seen.run("status");
        let before = ctl(&seen.supervisor, "pid new").stdout;
        seen.run("reload");
        eventually("all has started anew", || {
            Some(ctl(&seen.supervisor, "pid new")).is_some_and(|ran| ran.code == 0 && ran.stdout != before)
        });
        assert_eq!(seen.supervisor.stop(), 0);
    });
}

#[test]
#[ignore = "needs supervisor"]
fn signals_their_reach_and_the_order_of_a_shutdown() {
    let program = |name: &str, keys: &str| {
        let script = format!(
            "(trap \"echo child >> {name}; exit\" TERM; echo up >> {name}; while [ ! -e end ]; do sleep 0.05; done) & \
             trap \"sleep 0.3; echo {name} TERM >> order; exit\" TERM; trap \"echo {name} USR1 >> order; exit\" USR1; echo up >> {name}; wait"
        );
        format!("[program:{name}]\ncommand=sh -c '{script}'\nstartsecs=0\n{keys}\n")
    };
    let deaf = "[program:deaf]\ncommand=sh -c 'trap \"\" TERM; echo > deaf; exec cat'\nstopwaitsecs=1\nstartsecs=0\n";
    let config = program("a", "priority=1\nstopsignal=USR1")
        + &program("b", "priority=3")
        + &program("c", "priority=2\nstopasgroup=true")
        + deaf;
    compare(&config, |seen| {
        ["a", "b", "c"].into_iter().for_each(|name| _ = seen.supervisor.await_lines(name, 2));
        seen.supervisor.await_lines("deaf", 1);
        seen.run("stop b");
        seen.file("b");
        seen.run("start b");
        seen.supervisor.await_lines("b", 4);
        seen.supervisor.signal(Signal::SIGQUIT);
        seen.supervisor.await_lines("order", 4);
        seen.supervisor.write("end", "");
        assert!(seen.supervisor.child.wait().unwrap().success());
        seen.file("order");
        seen.file("c");
    });
}

#[test]
#[ignore = "needs supervisor"]
fn output_and_variables() {
    let program = |name: &str, keys: &str| {
        format!(
            "[program:{name}]\ncommand=sh -c 'echo out {name}; echo err {name} >&2; exec cat'\nstartsecs=0\n{keys}\n"
        )
    };
    let config = [
        "environment=A=\"all\",B=all\n".to_owned(),
        program("console", "stdout_logfile=/dev/stdout\nstdout_logfile_maxbytes=0\nstderr_logfile=/dev/fd/2\nstderr_logfile_maxbytes=0"),
        program("joined", "redirect_stderr=true\nstdout_logfile=%(program_name)s.log"),
        program("auto", ""),
        program("none", "stdout_logfile=NONE\nstderr_logfile=NONE"),
        "[program:env]\ncommand=sh -c 'env | grep -E \"^(SUPERVISOR_|A=|B=)\" | sort; umask; pwd'\nenvironment=B='own, %(group_name)s'\n\
         startsecs=0\numask=027\ndirectory=%(here)s/bin\nstdout_logfile=env.log\n"
            .to_owned(),
    ];
    compare(&config.concat(), |seen| {
        for (name, lines) in [("stdout", 1), ("stderr", 1), ("joined.log", 2), ("env.log", 8)] {
            seen.supervisor.await_lines(name, lines);
            seen.file(name);
        }
        eventually("the log is written", || ctl(&seen.supervisor, "tail auto stderr").stdout.contains("err"));
        seen.run("tail auto, tail -5 auto stderr, tail joined, tail joined stderr, tail none, tail nobody");
        std::fs::rename(seen.supervisor.path("joined.log"), seen.supervisor.path("moved")).unwrap();
        seen.supervisor.signal(Signal::SIGUSR2);
        seen.supervisor.await_file("joined.log");
        assert_eq!(seen.supervisor.stop(), 0);
    });
}

#[test]
#[ignore = "needs supervisor"]
fn debians_sample_listener_hears_the_same_events_and_another_ends_the_run() {
    let config = "\
[eventlistener:sample]
command=/usr/bin/python3 /usr/lib/python3/dist-packages/supervisor/scripts/sample_eventlistener.py
events=PROCESS_STATE,SUPERVISOR_STATE_CHANGE_RUNNING
buffer_size=99
startsecs=0
stderr_logfile=heard
[eventlistener:fatal]
command=sh -c 'echo READY; read line; until [ -e end ]; do sleep 0.05; done; kill -QUIT $PPID; exec cat'
events=PROCESS_STATE_FATAL
[eventlistener:tick]
command=sh -c 'echo READY; read line; echo $line > tick; exec sleep 600'
events=TICK_5
[program:web]
command=cat
autostart=false
[program:bad]
command=false
startsecs=30
startretries=1
autostart=false
";
    compare(config, |seen| {
        seen.await_states("sample=RUNNING");
        seen.run("start web, stop web, start web, signal KILL web, start bad");
        let heard =
            |seen: &Transcript| seen.supervisor.read("heard").replace("ver:3.0", "\n").replace("\nproc", " proc");
        eventually("all is heard", || {
            heard(seen).matches("bad from_state:BACKOFF").count() == 2
                && heard(seen).matches("web from_state:STARTING").count() == 3
        });
        let all = heard(seen);
        for subject in ["CHANGE", ":web ", ":bad "] {
            all.lines().filter(|line| line.contains(subject)).for_each(|line| seen.note(&format!("{line}\n")));
        }
        seen.supervisor.await_lines("tick", 1);
        seen.file("tick");
        seen.supervisor.write("end", "");
        assert_eq!(seen.supervisor.wait(), 0);
    });
}
