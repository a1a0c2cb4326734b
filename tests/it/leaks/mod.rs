//! Marked secrets in every place that holds one, and a search of every output for them.
//!
//! A secret is written `hush!PLACE!`, so that a failure names its place. One whose form is fixed,
//! such as a key or a signature, is given a place with `Rig::plant`.

mod admin;
mod callers;
mod clients;
mod connections;
mod controls;
mod login;
mod managed;
mod minting;
mod mistakes;
mod rewriting;
mod rig;
mod run;
mod search;
mod services;
mod variables;
mod wires;
