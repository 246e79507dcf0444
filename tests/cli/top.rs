//! `pilotlight top` in a real terminal, whose screen tmux keeps.

use crate::support::{Ran, Sandbox, Signal, eventually, send, start};

struct Tmux(Sandbox);

impl Tmux {
    fn run(&self, arguments: &[&str]) -> String {
        Ran::of(self.0.command("tmux").args(["-S", "tmux.sock", "-f", "/dev/null"]).args(arguments)).stdout
    }

    #[track_caller]
    fn after(&self, keys: &[&str], text: &str) {
        keys.iter().for_each(|key| _ = self.run(&["send-keys", key]));
        eventually(&format!("the screen shows {text:?}"), || self.run(&["capture-pane", "-p"]).contains(text));
    }
}

impl Drop for Tmux {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the screen:\n{}", self.run(&["capture-pane", "-p"]));
        }
        self.run(&["kill-server"]);
    }
}

#[test]
#[ignore = "needs tmux"]
fn it_steers_a_job_follows_a_resize_outlives_the_supervisor_and_restores_the_terminal() {
    let mut supervisor = start(
        r#"{jobs: [{name: 'web', shell: "printf 'one\\n\\033[2Jtwo\\n'; exec sleep 600"}, {name: 'db', exec: 'sleep 600'}]}"#,
    );
    supervisor.await_ready();
    let tmux = Tmux(supervisor.sandbox.clone());
    let script = "stty -g > before; sh -c 'echo $$ > pid; exec $PILOTLIGHT top --socket control.sock'; stty -g > after; echo back; cat";
    tmux.run(&["new-session", "-d", "-x", "80", "-y", "24", "sh", "-c", script]);
    tmux.after(&[], r"\u{1b}[2Jtwo");
    tmux.after(&["j", "x"], "Stop db?");
    tmux.after(&["y"], "stopped by hand");
    tmux.after(&["s", "Enter"], "instance 0  current running");
    tmux.run(&["resize-window", "-x", "200", "-y", "50"]);
    tmux.after(&[], "WHY");
    supervisor.stop();
    tmux.after(&[], "does not answer");
    send(supervisor.read("pid").trim().parse().unwrap(), Signal::SIGTERM);
    tmux.after(&[], "back");
    assert_eq!(supervisor.read("before"), supervisor.read("after"));
    assert!(!tmux.run(&["capture-pane", "-p"]).contains("JOB"));
}

#[test]
fn without_a_terminal_it_names_status() {
    Sandbox::new().cli(&["top"]).fails(1, &["pilotlight status"]);
}
