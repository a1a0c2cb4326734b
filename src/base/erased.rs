//! A type-erased shared pointer, which cuts compile time.
//!
//! To prove that a future is `Send`, the compiler walks every type that the future can reach, again
//! for each `async fn`. A snapshot reaches nearly all our types and our dependencies', so this can
//! take more than half of a build. A trait object declared `Send + Sync` ends the walk.

use std::borrow::Borrow;
use std::ops::Deref;
use std::sync::Arc;

/// Like `Arc<T>`, at the cost of one indirect call for each use. Put it around a field whose type
/// is large and that many futures can reach.
pub struct Erased<T>(Arc<dyn Borrow<T> + Send + Sync>);

impl<T: Send + Sync + 'static> Erased<T> {
    pub fn new(value: T) -> Self {
        Self(Arc::new(value))
    }
}

impl<T> Clone for Erased<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for Erased<T> {
    type Target = T;

    fn deref(&self) -> &T {
        (*self.0).borrow()
    }
}
