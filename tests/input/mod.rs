//! Input as people save it, past its limits, and at random.

mod fuzz;
mod limits;
mod saved;
