//! The configuration from outside: flags, templates, what is accepted, and how errors are shown.

mod corpus;
mod errors;
mod flags;
mod leniency;
mod templates;
mod unusual;

use crate::support::{Ran, Sandbox, under_test};

/// Runs the binary with `text` as the file `app.json5`, and with these variables.
fn with_file(text: impl AsRef<[u8]>, variables: &[(&str, &str)], arguments: &[&str]) -> Ran {
    let sandbox = Sandbox::new();
    sandbox.write("app.json5", text);
    Ran::of(sandbox.command(under_test()).envs(variables.iter().copied()).args(arguments))
}

fn validate(text: impl AsRef<[u8]>) -> Ran {
    with_file(text, &[], &["validate", "app.json5"])
}

/// A file of one job, `app`, with these further keys.
fn job(keys: &str) -> String {
    format!("{{jobs: [{{name: 'app', {keys}}}]}}")
}
