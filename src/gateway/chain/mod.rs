//! What a plugin is, and how a chain of plugins runs on a request. It knows no particular plugin.

mod configured;
pub mod consumers;
pub mod credential_location;
mod exchange;
pub mod headers;
mod loading;
mod meta;
mod plugin;
mod premature;
mod run;
mod set;

#[cfg(test)]
mod tests;

pub use configured::Configured;
pub use credential_location::CredentialLocation;
pub use exchange::Exchange;
pub use loading::{LoadContext, Owner, PluginDeps};
pub use meta::{Meta, Settings as MetaSettings};
pub use plugin::{CallbackPath, Load, MatchStrength, Plugin, Stage, Stop, add_secret};
pub use premature::PrematureFilter;
pub use run::{Chain, dangling, no_route};
pub use set::PluginSet;
