//! Knows what is secret, and how to mask it. Its users say only where to look.

pub mod detect;
mod mask;

pub use mask::{MASK, Mask, shown_path};
