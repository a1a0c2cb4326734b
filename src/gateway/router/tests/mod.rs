//! Tests of route choice, and of how the plugins of several objects combine.

mod choice;
mod objects;
mod peers;

use crate::gateway::testing::*;
