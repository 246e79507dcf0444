//! `--config-dir`: check files in JSON and HCL, read again on SIGHUP.

use super::observe::{app_with, beside_app};
use crate::support::{Sandbox, Signal, Supervisor, eventually};

const CONFIG: &str = "{jobs: [{name: 'app', exec: 'sleep 600'},
                              {name: 'hook', shell: 'echo >> hups', when: {source: 'SIGHUP'}}]}";

fn start_with_folder(sandbox: &Sandbox) -> Supervisor {
    sandbox.start_with(CONFIG, |command| _ = command.args(["--config-dir", "checks.d"])).running()
}

fn ids(supervisor: &Supervisor) -> Vec<String> {
    let mut ids: Vec<String> = supervisor.checks().as_object().unwrap().keys().cloned().collect();
    ids.sort();
    ids
}

#[test]
fn json_and_hcl_files_load_and_others_are_passed_over() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "checks.d/a.json",
        r#"{"check": {"name": "json", "args": ["echo", "{{ as typed }}"], "interval": "10m"}}"#,
    );
    sandbox.write(
        "checks.d/b.hcl",
        r#"# Blocks may repeat.
check {
  id       = "block1"
  args     = ["echo", "from hcl"]
  interval = "10m"
}
check {
  id         = "block2"
  service_id = "app"
  ttl        = "10m"
  check_restart {
    limit = 3
  }
}
checks = [
  { id = "listed", ttl = "10m" },
]
"#,
    );
    sandbox.write("checks.d/c.HCL", "check = {\r\n  id = \"assigned\"\r\n  ttl = \"10m\"\r\n}\r\n");
    sandbox.write("checks.d/README.md", "not a check");
    sandbox.write("checks.d/below.json/d.json", "not read");
    let mut supervisor = start_with_folder(&sandbox);
    supervisor.await_check("json", "passing", "{{ as typed }}");
    supervisor.await_check("block1", "passing", "from hcl");
    assert_eq!(ids(&supervisor), ["assigned", "block1", "block2", "json", "listed"]);
    supervisor.stop();
}

#[test]
fn of_two_files_with_one_id_the_later_wins_with_a_warning() {
    let sandbox = Sandbox::new();
    sandbox.write("checks.d/1.json", r#"{"check": {"id": "c", "notes": "earlier", "ttl": "10m"}}"#);
    sandbox.write("checks.d/2.json", r#"{"check": {"id": "c", "notes": "later", "ttl": "10m"}}"#);
    let mut supervisor = start_with_folder(&sandbox);
    supervisor.await_log("the last one counts");
    assert_eq!(supervisor.checks()["c"]["Notes"], "later");
    supervisor.stop();
}

#[test]
fn a_file_takes_over_an_id_from_the_configuration_with_a_warning() {
    let sandbox = Sandbox::new();
    sandbox.write("checks.d/a.json", r#"{"check": {"id": "c", "notes": "later", "ttl": "10m"}}"#);
    let check = "{id: 'c', notes: 'earlier', ttl: '10m'}";
    for config in [beside_app(check), app_with(&format!("exec: 'sleep 600', checks: [{check}]"))] {
        sandbox.configure(&config);
        let said = sandbox.cli(&["validate", "config.json5", "--config-dir", "checks.d"]);
        assert!(format!("{said:?}").contains("the last one counts"), "{said:?}");
        let mut supervisor =
            sandbox.start_with(&config, |command| _ = command.args(["--config-dir", "checks.d"])).running();
        assert_eq!(supervisor.checks()["c"]["Notes"], "later");
        supervisor.stop();
    }
}

#[test]
fn sighup_applies_the_difference_and_still_fires_its_event() {
    let sandbox = Sandbox::new();
    sandbox.write("checks.d/same.json", r#"{"check": {"id": "same", "script": "echo >> probes", "interval": "10m"}}"#);
    sandbox.write("checks.d/gone.json", r#"{"check": {"id": "gone", "ttl": "10m"}}"#);
    sandbox.write("checks.d/edited.json", r#"{"check": {"id": "edited", "script": "echo old", "interval": "10m"}}"#);
    let mut supervisor = start_with_folder(&sandbox);
    supervisor.await_check("same", "passing", "");
    supervisor.put_ok("register", r#"{"Name": "registered", "TTL": "10m"}"#);
    let app = supervisor.await_pid("app");

    std::fs::remove_file(sandbox.path("checks.d/gone.json")).unwrap();
    sandbox.write("checks.d/edited.json", r#"{"check": {"id": "edited", "script": "echo new", "interval": "10m"}}"#);
    sandbox.write(
        "checks.d/new.hcl",
        "check {\n id = \"new\"\n service_id = \"app\"\n ttl = \"10m\"\n status = \"passing\"\n}",
    );
    supervisor.signal(Signal::SIGHUP);
    supervisor.await_check("edited", "passing", "new");
    supervisor.await_job("app", "health", "healthy");
    eventually("the removed check is gone", || ids(&supervisor) == ["edited", "new", "registered", "same"]);
    supervisor.await_lines("hups", 1);
    assert_eq!((supervisor.await_pid("app"), supervisor.lines("probes").len()), (app, 1));
    supervisor.stop();
}

#[test]
fn a_broken_file_stops_a_start_but_not_a_running_supervisor() {
    let sandbox = Sandbox::new();
    sandbox.write("checks.d/a.json", r#"{"check": {"id": "c", "ttl": "10m"}}"#);
    let mut supervisor = start_with_folder(&sandbox);
    sandbox.write("checks.d/b.hcl", "check {\n  token = \"hush\" oops\n}");
    supervisor.signal(Signal::SIGHUP);
    supervisor.await_log("b.hcl");
    supervisor.await_lines("hups", 1);
    assert_eq!(ids(&supervisor), ["c"]);
    assert_eq!(supervisor.stop(), 0);

    let refusal = sandbox.cli(&["-config", "config.json5", "--config-dir", "checks.d"]).fails(1, &["b.hcl:3:1"]);
    assert!(!refusal.stderr.contains("hush"));
    sandbox.cli(&["-config", "config.json5", "--config-dir", "missing.d"]).fails(1, &["missing.d"]);
}
