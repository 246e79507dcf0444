//! The catalog in use, and our addresses.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use crate::catalog::{Catalog, Consul};
use crate::config::blocks::interfaces::Addresses;

#[derive(Clone)]
pub(super) struct Network {
    pub catalog: Rc<dyn Catalog>,
    /// The same catalog, if it is Consul.
    pub consul: Option<Rc<Consul>>,
    pub addresses: Arc<Addresses>,
}

/// The `Network` that all actors share. A reload replaces its contents.
pub(super) type SharedNetwork = Rc<RefCell<Network>>;
