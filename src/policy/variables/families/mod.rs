//! Families of variables: entries whose name and id have `{part}`s, such as `teams/{team}/{name}`.
//!
//! A name that fits is a member, and its parts are copied into the id. This folder holds what
//! follows from the text of a name. Whether a caller gets the member is decided outside it.

mod family;
mod id;
mod listing;
mod template;

pub use family::{Families, Family};
pub use id::{Folder, Provider};
pub use listing::Listing;
