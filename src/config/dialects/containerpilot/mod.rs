//! What ContainerPilot does differently: its lenient reading of version 3, and version 2.

pub(in crate::config) mod leniency;
pub(in crate::config) mod version2;
