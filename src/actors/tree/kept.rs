//! State that outlives a panic of the actor that holds it.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;

type Home<T> = Rc<Cell<Option<Box<T>>>>;

/// The parent's handle on the state, which it lends to each incarnation of the actor in turn.
pub(super) struct Keeper<T>(Home<T>);

/// The actor's handle on the state. Dropping it, as a panic does, returns the state to the `Keeper`.
pub(crate) struct Kept<T> {
    state: Option<Box<T>>,
    home: Home<T>,
}

impl<T> Keeper<T> {
    pub fn new(state: T) -> Self {
        Self(Rc::new(Cell::new(Some(Box::new(state)))))
    }

    /// `None` if the last incarnation has not given it back.
    pub fn lend(&self) -> Option<Kept<T>> {
        Some(Kept { state: Some(self.0.take()?), home: self.0.clone() })
    }
}

impl<T> Deref for Kept<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.state.as_deref().unwrap_or_else(|| unreachable!("only `drop` takes the state"))
    }
}

impl<T> DerefMut for Kept<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.state.as_deref_mut().unwrap_or_else(|| unreachable!("only `drop` takes the state"))
    }
}

impl<T> Drop for Kept<T> {
    fn drop(&mut self) {
        self.home.set(self.state.take());
    }
}
