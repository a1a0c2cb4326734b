//! Metrics, logs and traces, and trying a change on real decisions.

mod changes;
mod metrics_and_logs;
mod outputs;
mod traces;

use crate::node::*;
