//! What a plugin is, and how a chain of plugins runs on a request. It knows no particular plugin.
//! To write one, start at [`Load`] and [`Plugin`].

mod caller;
mod configured;
mod consumer_plugins;
mod consumers;
mod credential;
mod credential_location;
mod exchange;
pub mod headers;
mod last_edits;
mod loading;
mod meta;
mod needs;
mod plugin;
mod premature;
mod run;
mod set;
mod stop;

#[cfg(test)]
mod tests;

pub use caller::{Caller, User, UserinfoSource};
pub use configured::Configured;
pub use consumer_plugins::ConsumerPlugins;
pub use consumers::Consumers;
pub use credential::{Credential, CredentialKey, Expiry, ParsedCredential, Scheme};
pub use credential_location::CredentialLocation;
pub use exchange::{Exchange, PluginState};
pub use last_edits::{AwsSigning, SecretParameter};
pub use loading::{
    EnvoyFacts, Load, LoadContext, Owner, PluginDeps, PluginType, Registry, WithoutEnvoy,
    add_secret,
};
pub use meta::{Meta, Settings as MetaSettings};
pub use needs::Needs;
pub use plugin::{Authenticator, CallbackPath, MatchStrength, Plugin, SharedCounter, Stage};
pub use premature::PrematureFilter;
pub use run::{Chain, Onward};
pub use set::PluginSet;
pub use stop::{Stop, dangling, no_route};
