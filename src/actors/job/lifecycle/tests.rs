//! The lifecycle on a virtual clock.
