//! The supervisor on its worst day. Each test shows that supervision goes on, and that SIGTERM ends it.

mod clients;
mod clock;
mod disks;
mod exhaustion;
mod fifos;
mod mounts;
mod output;
mod rig;
mod storms;
mod text;
