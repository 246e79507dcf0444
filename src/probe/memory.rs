//! The check on an instance's memory.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use nix::unistd::Pid;

use super::ProbeContext;
use crate::system::process::usage::{Memory, memory_of};
use crate::system::text::show_size;
use crate::vocabulary::health::Outcome;

pub(crate) async fn check(limit: u64, context: &ProbeContext) -> Outcome {
    let Some(pid) = context.pid else { return Outcome::passing("there is no process to measure") };
    let (shown, job) = (show_size(limit), context.job.as_deref().unwrap_or_default());
    match crate::system::thread::share(format!("memory of {pid} against {limit}"), move || {
        memory_of(Pid::from_raw(pid), limit)
    })
    .await
    {
        Ok(None) => Outcome::passing("there is no process to measure"),
        Ok(Some(memory)) if memory.least() > limit => {
            Outcome::critical(format!("its memory of {} is above {shown}", show_size(memory.least())))
        }
        Ok(Some(Memory::AtLeast(_))) => unmeasured(job, &shown, "/proc hides its processes, as it does with `hidepid`"),
        Ok(Some(Memory::Between { most, .. })) if most > limit => unmeasured(
            job,
            &shown,
            "this kernel does not show what its processes share, so the limit holds only for each one's private memory",
        ),
        // The size is left out, since each change of this text is a write to the catalog.
        Ok(Some(Memory::About(_) | Memory::Between { .. })) => {
            Outcome::passing(format!("its memory is within {shown}"))
        }
        Err(error) => unmeasured(job, &shown, &error.to_string()),
    }
}

/// The outcome when memory cannot be measured. It passes, since neither a restart nor taking the job out of service
/// would help. A warning is logged once.
fn unmeasured(job: &str, limit: &str, why: &str) -> Outcome {
    static SAID: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let text = format!("its memory cannot be measured against the limit of {limit}: {why}");
    if SAID.lock().unwrap_or_else(PoisonError::into_inner).insert(format!("{job}: {text}")) {
        tracing::warn!(%job, "{text}; its check passes");
    }
    Outcome::passing(text)
}
