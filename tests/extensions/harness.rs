//! `pilotlight::testing`, as an extension's own tests use it.

use pilotlight::testing::{Harness, probe};
use pilotlight::{Event, EventKind, JobCommand, Outcome, Probe, ProbeContext, Status, async_trait};

use super::actors::{Puppet, with_puppet};

fn success(job: &str) -> Event {
    Event::new(job, EventKind::ExitSuccess, "")
}

#[test]
fn the_harness_records_events_commands_status_and_metrics() {
    let mut harness = Harness::<Puppet>::start("{on: {a: 'echo', b: {restart: 'web'}}}").unwrap();
    assert_eq!((harness.status().as_str(), harness.metric("echoed")), ("ready", None));
    assert!(harness.send(success("a")) && harness.send(success("b")));
    let echo = harness.next_event().unwrap();
    assert_eq!((echo.source(), echo.kind(), echo.detail()), ("test", EventKind::Custom("echo"), "a"));
    assert_eq!(harness.next_command(), Some(("web".to_owned(), JobCommand::Restart)));
    assert_eq!(harness.metric("echoed"), Some(1.0));
    assert!(harness.finish());
}

#[test]
fn the_harness_delivers_only_what_was_subscribed_to() {
    let mut harness = Harness::<Puppet>::start("{on: {a: 'echo'}}").unwrap();
    assert!(!harness.send(success("b")) && !harness.send(Event::new("a", EventKind::Started, "")));
    assert_eq!(harness.metric("echoed"), None);
}

#[test]
fn the_harness_decodes_and_validates_as_a_file_does() {
    let error = |block| Harness::<Puppet>::start(block).unwrap_err().to_string();
    assert!(error("{om: {}}").contains("unknown key `om`"));
    assert!(error("{on: {'': 'echo'}}").contains("a source needs a name"));
}

#[test]
#[should_panic = "the actor has panicked or stopped"]
fn a_panic_in_a_handler_fails_the_test() {
    Harness::<Puppet>::start("{on: {a: 'panic'}}").unwrap().send(success("a"));
}

#[test]
fn a_finish_that_panics_is_not_done() {
    assert!(!Harness::<Puppet>::start("{panicIn: 'finish'}").unwrap().finish());
}

#[test]
fn a_probe_under_test_has_a_runtime() {
    struct Nap;

    #[async_trait(?Send)]
    impl Probe for Nap {
        async fn probe(&self, context: &ProbeContext) -> Outcome {
            tokio::time::sleep(context.timeout() / 10_000).await;
            Outcome::new(Status::Warning, "drowsy")
        }
    }

    assert_eq!(probe(&Nap), Outcome::new(Status::Warning, "drowsy"));
}

#[test]
fn validation_knows_which_events_an_extension_emits() {
    let waiting_for = |event: &str| {
        let job = format!("{{name: 'a', exec: 'true', when: {{source: 'puppet', each: '{event}'}}}}");
        with_puppet().validate(&format!("{{extensions: {{puppet: {{}}}}, jobs: [{job}]}}"))
    };
    assert_eq!(waiting_for("echo").unwrap(), [""; 0]);
    assert!(waiting_for("started").unwrap()[0].contains("`puppet` never emits `started`"));
    assert!(waiting_for("ecko").unwrap_err().to_string().contains("`echo`"));
}
