//! Says which values must not come back in the reply.

use crate::gateway::chain::Exchange;
use crate::policy::variables::Resolved;

pub fn plan(_resolved: &Resolved<'_>, _exchange: &mut Exchange<'_>) {}
