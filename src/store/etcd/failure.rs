//! The kinds of failure of an etcd call. No other file looks at etcd's wording.

use tonic::{Code, Status};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    /// etcd rejected the auth token, and so did not process the request.
    StaleToken,
    AuthDisabled,
    BadLogin,
    PermissionDenied,
    /// The revision is already compacted.
    Compacted,
    TooLarge,
    Full,
    Other,
}

impl Failure {
    /// Most kinds share their gRPC code with others, so only their wording identifies them.
    pub fn of(status: &Status) -> Self {
        // Any change to a user or role invalidates a signed token. etcd before 3.4.19 reports that
        // with the second wording, and with no specific code.
        const STALE_TOKEN: [&str; 3] =
            ["revision of auth store is old", "revision in header is old", "invalid auth token"];
        let cause = root_cause(status);
        let says = |wordings: &[&str]| wordings.iter().any(|words| cause.contains(words));
        match status.code() {
            code if code == Code::Unauthenticated || says(&STALE_TOKEN) => Self::StaleToken,
            _ if says(&["too large", "larger than max", "too many operations"]) => Self::TooLarge,
            Code::PermissionDenied => Self::PermissionDenied,
            _ if says(&["authentication failed", "user name is empty"]) => Self::BadLogin,
            _ if says(&["space exceeded"]) => Self::Full,
            _ if says(&["not enabled"]) => Self::AuthDisabled,
            _ if says(&["has been compacted"]) => Self::Compacted,
            _ => Self::Other,
        }
    }
}

/// etcd's message, or the innermost error of a failed connection.
pub fn root_cause(status: &Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |cause| cause.source());
    causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string)
}
