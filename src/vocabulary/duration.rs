//! Durations in messages.

use std::fmt;
use std::time::Duration;

/// A duration as people read it, to the millisecond.
pub(crate) fn show_duration(duration: Duration) -> impl fmt::Display {
    let rounded = Duration::new(duration.as_secs(), duration.subsec_millis() * 1_000_000);
    humantime_serde::re::humantime::format_duration(rounded)
}
