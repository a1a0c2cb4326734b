//! Behaviour of Go's standard library that OPA's builtins expose.

pub mod globs_match;
pub mod re2;
pub mod sprintf;
pub mod template;
pub mod time_layout;
