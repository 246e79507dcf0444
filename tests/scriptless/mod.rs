//! The keys and commands that do what entrypoint scripts did.

mod commands;
mod include;
mod preparation;
mod selection;
