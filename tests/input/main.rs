//! Input as people save it, past its limits, and at random.

#[path = "../support/mod.rs"]
mod support;

mod fuzz;
mod limits;
mod saved;
