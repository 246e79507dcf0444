//! The rules that span blocks: which jobs run, what each waits for, and whether all names exist.

mod consul_limits;
mod cycles;
pub(super) mod graph;
pub(super) mod references;
pub(super) mod selection;
