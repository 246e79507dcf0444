//! Every decision, as state machines that do no I/O and take the time as an argument.
//!
//! An actor feeds inputs to a state machine and carries out the effects that it returns. The simulation does the same
//! on a virtual clock.

pub(crate) mod broker;
pub(crate) mod cadence;
pub(crate) mod cron;
pub(crate) mod health;
pub(crate) mod job;
pub(crate) mod pacing;
pub(crate) mod reconciler;
pub(crate) mod supervision;
pub(crate) mod thresholds;
pub(crate) mod wait;

#[cfg(test)]
mod simulation;
