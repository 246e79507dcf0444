//! The types and limits that every layer shares. Nothing here knows another layer.

pub(crate) mod duration;
pub(crate) mod event;
pub(crate) mod health;
pub(crate) mod limits;
pub(crate) mod secret;
pub(crate) mod status;
pub(crate) mod tokens;
