//! The log from outside: its formats and levels, and where it goes.

mod files;
mod formats;
mod lines;
mod routes;
mod streams;
mod syslog;

use crate::support::{Sandbox, Supervisor};

/// Runs one job, `web`, to its end under this `logging` block.
#[track_caller]
fn logged(logging: &str, script: &str) -> Supervisor {
    let sandbox = Sandbox::new();
    sandbox.write("script", script);
    let mut supervisor =
        sandbox.start(&format!("{{logging: {{{logging}}}, jobs: [{{name: 'web', exec: 'sh script'}}]}}"));
    assert_eq!(supervisor.wait(), 0);
    supervisor
}

/// What a job said, from a log in the default format.
fn said<'a>(job: &str, log: &'a str) -> Vec<&'a str> {
    let message = |line: &'a str| match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
        [_, name, _, message] if name == job => Some(message),
        _ => None,
    };
    log.split_terminator('\n').filter_map(message).collect()
}

fn numbers(count: usize) -> Vec<String> {
    (1..=count).map(|number| number.to_string()).collect()
}
