//! Help, mistakes and exit codes.

use insta::assert_snapshot;

use crate::support::*;

fn subcommands(sandbox: &Sandbox) -> Vec<String> {
    let help = sandbox.cli(&["--help"]).ok();
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    listed.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help").map(str::to_owned).collect()
}

#[test]
fn help_lists_everything() {
    assert_snapshot!("help", Sandbox::new().cli(&["--help"]).ok());
}

#[test]
fn every_help_fits_80_columns() {
    let sandbox = Sandbox::new();
    let names = subcommands(&sandbox);
    assert!(names.len() > 15);
    let helps = names.iter().map(|name| sandbox.cli(&[name, "--help"]).ok()).chain([sandbox.cli(&["--help"]).ok()]);
    let all: String = helps.collect();
    assert_eq!(all.lines().filter(|line| line.chars().count() > 80).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn wrong_usage_exits_2_and_says_what_is_wrong() {
    let sandbox = Sandbox::new();
    for (arguments, complaint) in [
        (&["statsu"][..], "did you mean `status`?"),
        (&["sleep", "5"], "put `--` before it"),
        (&["status", "--jsno"], "--json"),
        (&["status", "a", "b"], "unexpected argument 'b'"),
        (&["status", "status", "status"], "unexpected argument"),
        (&["stop"], "<JOB>"),
        (&["scale", "web", "0"], "`stop` stops a job"),
        (&["scale", "web", "many"], "expected a number"),
        (&["signal", "web", "NOPE"], "NOPE"),
        (&["logs", "-n", "x"], "--lines"),
        (&["wait", "web", "healthy", "--timeout", "soon"], "soon"),
        (&["graph"], "name a configuration file"),
        (&["graph", "file", "--format", "png"], "mermaid"),
        (&["completions", "cmd"], "bash"),
    ] {
        assert_eq!(sandbox.cli(arguments).fails(2, &[complaint]).stdout, "");
    }
}

#[test]
fn a_mistyped_job_gets_the_nearest_name_from_every_command() {
    let mut supervisor = start("{jobs: [{name: 'database', exec: 'sleep 600'}, {name: 'web', exec: 'sleep 600'}]}");
    supervisor.await_ready();
    let commands = ["status", "logs", "start", "stop", "restart", "deploy", "scale 2", "signal HUP", "wait healthy"];
    for command in commands {
        let mut words: Vec<&str> = command.split(' ').collect();
        words.insert(1, "databsae");
        supervisor.cli(&words).fails(1, &["error: no job is named `databsae`; did you mean `database`?\n"]);
    }
    supervisor.cli(&["status", "zzz"]).fails(1, &["no job is named `zzz`\n"]);
    supervisor.stop();
}

#[test]
fn a_route_refuses_a_bad_parameter_with_its_name() {
    let mut supervisor = start("{jobs: [{name: 'web', exec: 'sleep 600'}]}");
    let pid = supervisor.await_pid("web");
    for (method, path, status, complaint) in [
        ("POST", "/v3/jobs/web/scale", 400, "`replicas`"),
        ("POST", "/v3/jobs/web/scale?replicas=-1", 400, "`replicas`"),
        ("POST", "/v3/jobs/web/scale?replicas=0", 409, "from 1"),
        ("POST", "/v3/jobs/web/signal?signal=NOPE", 400, "NOPE"),
        ("GET", "/v3/jobs/web/stop", 405, "POST"),
        ("POST", "/v3/jobs/nothing/stop", 404, "nothing"),
        ("GET", "/v3/logs?lines=x", 400, "`lines`"),
        ("GET", "/v3/wait?source=web", 400, "`event`"),
    ] {
        let answer = supervisor.request(method, path, "");
        assert!(answer.0 == status && answer.1.contains(complaint), "{path}: {answer:?}");
    }
    assert_eq!(supervisor.job("web")["pid"], pid);
    supervisor.stop();
}

#[test]
fn completions_know_every_subcommand() {
    let sandbox = Sandbox::new();
    let names = subcommands(&sandbox);
    for shell in ["bash", "zsh", "fish"] {
        let script = sandbox.cli(&["completions", shell]).ok();
        assert!(names.iter().all(|name| script.contains(name)) && script.contains("dry-run"), "{shell}");
    }
}
