//! The Admin API and its stores.

mod access;
mod documents;
mod fleet;
mod stores;

use crate::node::*;
