//! The commands that ask running servers through the Admin API.

pub mod revoke;
pub mod servers;
pub mod status;
pub mod tail;
pub mod usage;
pub mod why;

mod text;
