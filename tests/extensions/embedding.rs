//! A supervisor inside another program.

use std::net::TcpListener;

use pilotlight::{EventKind, JobCommand, Pilotlight, StartError};
use serde_json::json;

use super::embedded::{Embedded, alone, await_children, children, complete, lasting, pid_of_start};
use crate::support::{DEADLINE, Signal};

#[test]
fn the_host_hears_every_event_and_gets_an_essential_jobs_code() {
    alone(|_| {
        let config = json!({"jobs": [{"name": "task", "shell": "exit 4", "essential": true}]});
        let supervisor = Pilotlight::new().start(complete(config)).unwrap();
        let events: Vec<_> = std::iter::from_fn(|| supervisor.next_event(DEADLINE)).collect();
        let of = |source| events.iter().filter(move |event| event.source() == source);
        assert_eq!(of("global").map(|event| event.kind().name()).collect::<Vec<_>>(), ["startup", "shutdown", "quit"]);
        assert_eq!(of("task").find(|event| event.kind() == EventKind::ExitFailed).unwrap().detail(), "exit code 4");
        let late = supervisor.command("task", JobCommand::Start).unwrap_err();
        assert_eq!(late.to_string(), "the supervisor has exited");
        assert_eq!(supervisor.wait(), 4);
    });
}

#[test]
fn the_host_commands_jobs() {
    alone(|sandbox| {
        let supervisor = Embedded::start(Pilotlight::new(), json!({"jobs": [lasting("app", json!({}))]}));
        let command = |command| supervisor.command("app", command).unwrap();
        pid_of_start(sandbox, "app", 1);
        command(JobCommand::Restart);
        await_children([pid_of_start(sandbox, "app", 2)]);
        command(JobCommand::Signal(Signal::SIGKILL as i32));
        await_children([pid_of_start(sandbox, "app", 3)]);
        command(JobCommand::Stop);
        assert_eq!(children(), [0; 0]);
        command(JobCommand::Start);
        command(JobCommand::Scale(2));
        pid_of_start(sandbox, "app", 5);
        let refusal = supervisor.command("apq", JobCommand::Stop).unwrap_err().to_string();
        assert!(refusal.contains("no job is named `apq`"), "{refusal}");
        assert_eq!(supervisor.stop(), 0);
    });
}

#[test]
fn a_command_right_after_the_start_finds_its_job() {
    alone(|_| {
        let job = lasting("app", json!({"when": {"source": "SIGHUP"}}));
        let supervisor = Embedded::start(Pilotlight::new(), json!({"jobs": [job]}));
        supervisor.command("app", JobCommand::Start).unwrap();
        supervisor.await_event("app", EventKind::Started);
        assert_eq!(supervisor.stop(), 0);
    });
}

#[test]
fn a_process_has_one_supervisor_at_a_time_and_dropping_it_frees_all_that_it_held() {
    alone(|sandbox| {
        let port = crate::support::free_port();
        let telemetry = json!({"port": port, "interfaces": ["static:127.0.0.1"]});
        let config = complete(json!({"jobs": [lasting("app", json!({}))], "telemetry": telemetry}));
        let descriptors = || std::fs::read_dir("/proc/self/fd").unwrap().count();
        let mut after_first = None;
        for round in 1..=3 {
            let supervisor = Pilotlight::new().start(config.clone()).unwrap();
            pid_of_start(sandbox, "app", round);
            assert!(matches!(Pilotlight::new().start(config.clone()), Err(StartError::AlreadyRunning)));
            drop(supervisor);
            assert_eq!(children(), [0; 0]);
            assert!(!sandbox.exists("control.sock"));
            let most = *after_first.get_or_insert_with(descriptors);
            crate::support::eventually("no descriptor has leaked", || descriptors() <= most);
        }
    });
}

#[test]
fn a_start_that_fails_says_why_and_allows_another() {
    alone(|_| {
        let invalid = Pilotlight::new().start(json!({"jobs": [{"name": "a", "exce": "true"}]})).unwrap_err();
        assert!(matches!(invalid, StartError::Config(_)) && invalid.to_string().contains("`exec`"), "{invalid}");

        let taken = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = taken.local_addr().unwrap().port();
        let config = json!({"telemetry": {"port": port, "interfaces": ["static:127.0.0.1"]}});
        let blocked = Pilotlight::new().start(complete(config)).unwrap_err();
        assert!(matches!(&blocked, StartError::Machine(why) if why.contains(&port.to_string())), "{blocked}");

        let config = json!({"jobs": [{"name": "a", "exec": "true"}]});
        assert_eq!(Pilotlight::new().start(complete(config)).unwrap().wait(), 0);
    });
}

#[test]
fn the_hosts_signals_and_children_stay_its_own() {
    alone(|sandbox| {
        let caught = || {
            let status = std::fs::read_to_string("/proc/self/status").unwrap();
            u64::from_str_radix(status.lines().find_map(|line| line.strip_prefix("SigCgt:\t")).unwrap(), 16).unwrap()
        };
        let standard = (1 << 31) - 1;
        let before = caught();
        let supervisor = Pilotlight::new().start(complete(json!({"jobs": [lasting("app", json!({}))]}))).unwrap();
        pid_of_start(sandbox, "app", 1);
        assert_eq!((caught() ^ before) & standard, 1 << (Signal::SIGCHLD as i32 - 1));

        let mut own = sandbox.command("sleep").arg("600").spawn().unwrap();
        assert_eq!(supervisor.stop(), 0);
        assert!(own.try_wait().unwrap().is_none());
        own.kill().unwrap();
        own.wait().unwrap();
    });
}
