//! What holds between the blocks: which jobs run, whom each waits for, and whether all names exist.

mod consul_limits;
mod cycles;
pub(super) mod graph;
pub(super) mod references;
pub(super) mod selection;
