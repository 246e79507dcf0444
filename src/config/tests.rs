//! Whole files, from text to `Config`.

use super::{Config, ConfigError, Loader, Origin, Registered};
use crate::system::process::Environment;

fn try_load(text: &str) -> Result<Config, ConfigError> {
    load_with_command(text, &[])
}

/// As if these words followed `--` on the command line.
pub(crate) fn load_with_command(text: &str, command: &[&str]) -> Result<Config, ConfigError> {
    let loader = Loader::new(Origin::Inline(text.to_owned()), Registered::default());
    Loader { command: command.iter().map(Into::into).collect(), ..loader }.load(&Environment::default())
}

#[track_caller]
pub(crate) fn load(text: &str) -> Config {
    try_load(text).unwrap_or_else(|error| panic!("{error}"))
}
