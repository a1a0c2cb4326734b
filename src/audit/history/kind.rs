//! The kinds of decision, each of which has a ring of its own.

use crate::model::refusal::Reason;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A request that went upstream, or that a plugin answered.
    Allowed,
    /// A Variables call that was answered, though perhaps without a variable that its caller wants.
    Variables,
    /// A denial whose cause is a line of Rego.
    DeniedByPolicy,
    /// A denial whose `detail` is its whole cause.
    Denied,
}

impl Kind {
    /// Each with the bytes of its ring.
    pub(super) const ALL: [(Self, usize); 4] = [
        (Self::Allowed, 2 << 20),
        (Self::Variables, 4 << 20),
        (Self::DeniedByPolicy, 8 << 20),
        (Self::Denied, 4 << 20),
    ];

    pub fn of(outcome: &str, reason: &str) -> Self {
        const BY_POLICY: [Reason; 4] =
            [Reason::Denied, Reason::NothingAttached, Reason::OpaDenied, Reason::PolicyError];
        match outcome {
            "deny" if BY_POLICY.iter().any(|known| known.code() == reason) => Self::DeniedByPolicy,
            "deny" => Self::Denied,
            "variables" => Self::Variables,
            _ => Self::Allowed,
        }
    }
}
