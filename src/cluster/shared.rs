//! State that one task owns and others read.
//!
//! The lock is held only inside a closure, and no closure takes another lock. So these locks need no order.

use std::sync::Arc;

use parking_lot::Mutex;

/// The owner's handle to a value, which can change it.
#[derive(Default)]
pub struct Shared<T>(Arc<Mutex<T>>);

/// A handle to a [`Shared`] value that can only read it.
pub struct ReadOnly<T>(Shared<T>);

impl<T> Shared<T> {
    pub fn new(value: T) -> Self {
        Self(Arc::new(Mutex::new(value)))
    }

    pub fn read<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        read(&self.0.lock())
    }

    pub fn update<R>(&self, update: impl FnOnce(&mut T) -> R) -> R {
        update(&mut self.0.lock())
    }

    pub fn read_only(&self) -> ReadOnly<T> {
        ReadOnly(self.clone())
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> ReadOnly<T> {
    pub fn read<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        self.0.read(read)
    }
}
