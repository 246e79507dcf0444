//! What the log says of a catalog that keeps failing.

use std::time::{Duration, Instant};

use super::CatalogError;

/// Logs a fault when it begins and when it ends, and not at each retry.
#[derive(Default)]
pub(crate) struct LastingFault {
    /// The fault's text, and the subject that failed. The fault ends when that subject succeeds.
    current: Option<(String, String)>,
    logged_at: Option<Instant>,
    seen_at: Option<Instant>,
}

impl LastingFault {
    /// A fault whose text keeps changing is logged no more often than this. One that has not
    /// recurred for this long is over, since its subject may have gone.
    const QUIET: Duration = Duration::from_secs(30);

    pub fn note(&mut self, subject: &str, result: Result<(), &CatalogError>) {
        match result {
            Ok(()) if self.current.take_if(|(_, failed)| failed == subject).is_some() => {
                tracing::info!("{subject}: the catalog answers again")
            }
            Ok(()) => {}
            Err(CatalogError::Forgotten) => tracing::debug!("{subject}: the catalog has forgotten it"),
            Err(CatalogError::Failed(text)) => {
                if self.seen_at.replace(Instant::now()).is_some_and(|at| at.elapsed() > Self::QUIET) {
                    self.current = None;
                }
                let is_new = self.current.as_ref().is_none_or(|(known, _)| {
                    known != text && self.logged_at.is_none_or(|at| at.elapsed() > Self::QUIET)
                });
                if is_new {
                    tracing::warn!("{subject}: {text}; retrying");
                    (self.current, self.logged_at) = (Some((text.clone(), subject.to_owned())), Some(Instant::now()));
                }
            }
        }
    }
}
