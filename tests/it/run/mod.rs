//! `ezauthz run`.

mod clients;
mod confinement;
mod environment;
mod forwarder;
mod process;
mod program;
mod renewal;
mod stand_in;
mod third_parties;
