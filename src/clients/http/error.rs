//! Why an outbound HTTP call failed.

#[derive(Clone, Debug, thiserror::Error)]
pub enum FetchError {
    #[error("{0}")]
    Transport(String),
    /// The call is invalid, and was not sent.
    #[error("{0}")]
    Invalid(String),
    /// The call timed out after queueing for a connection, which says nothing about the service's
    /// health.
    #[error(
        "timed out while waiting behind other outbound calls; cache their results, add nodes, or raise the limit on open files"
    )]
    Busy,
    #[error("the reply has status {0}")]
    Status(u16),
    #[error("the reply is larger than {0} bytes")]
    TooLarge(usize),
}

pub fn failed(error: impl std::fmt::Display) -> FetchError {
    FetchError::Transport(error.to_string())
}

pub(super) fn timed_out() -> FetchError {
    failed("request timed out")
}

pub(super) fn invalid(error: impl std::fmt::Display) -> FetchError {
    FetchError::Invalid(error.to_string())
}

impl From<reqwest::Error> for FetchError {
    /// Keeps the chain of causes but drops the URL, whose query may hold a secret.
    fn from(error: reqwest::Error) -> Self {
        Self::Transport(format!("{:#}", anyhow::Error::from(error.without_url())))
    }
}
