//! The check on an instance's memory.

use nix::unistd::Pid;

use super::ProbeContext;
use crate::health::Outcome;
use crate::process::usage::memory_of;
use crate::text::show_size;

/// What cannot be measured passes, since a restart would not mend that.
pub(super) async fn check(limit: u64, context: &ProbeContext) -> Outcome {
    let Some(pid) = context.pid else { return Outcome::passing("there is no process to measure") };
    match crate::thread::share(format!("memory of {pid}"), move || memory_of(Pid::from_raw(pid))).await {
        Ok(Some(bytes)) if bytes > limit => {
            Outcome::critical(format!("its memory of {} is above {}", show_size(bytes), show_size(limit)))
        }
        // The size is left out, since each change of this text is a write to the catalog.
        Ok(Some(_)) => Outcome::passing(format!("its memory is within {}", show_size(limit))),
        Ok(None) | Err(_) => Outcome::passing("its memory cannot be read from /proc"),
    }
}
