//! Whole files, from text to `Config`.

use super::{Config, ConfigError, Loader, Origin, Registered};
use crate::system::process::Environment;

fn try_load(text: &str) -> Result<Config, ConfigError> {
    Loader::new(Origin::Inline(text.to_owned()), Registered::default()).load(&Environment::default())
}

#[track_caller]
pub(crate) fn load(text: &str) -> Config {
    try_load(text).unwrap_or_else(|error| panic!("{error}"))
}
