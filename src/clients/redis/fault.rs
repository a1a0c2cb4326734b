//! Classifies Redis errors by whether the command ran, and whether and where to retry it.

use redis::{ErrorKind, RedisError};

#[derive(Clone, Debug)]
pub struct Fault {
    pub kind: Kind,
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The server refused the command for now. Retry on the same connection.
    AskAgain,
    /// The command had no lasting effect on this server. Reconnect, perhaps to another, and retry.
    AskAnother,
    /// The server does not have the script cached.
    UnknownScript,
    /// There was no connection to send the command on.
    Unsent,
    /// The command was sent and no answer came, so it may have run.
    Unanswered,
    /// A retry would not help.
    Final,
}

impl Kind {
    pub fn because(self, cause: impl Into<String>) -> Fault {
        Fault { kind: self, cause: cause.into() }
    }

    /// Classifies an error code. Redis returns each of these before a command runs, or in place of
    /// a script's first write, so a retry is safe.
    fn of_code(code: &str) -> Option<Self> {
        match code {
            // A cluster's client follows `MOVED` and `ASK` itself, but only a few times.
            "ASK" | "BUSY" | "CLUSTERDOWN" | "LOADING" | "MOVED" | "NOREPLICAS" | "TRYAGAIN" => {
                Some(Self::AskAgain)
            }
            // We send no blocking commands, so `UNBLOCKED` means that the command never started.
            "MASTERDOWN" | "READONLY" | "REDIRECT" | "UNBLOCKED" => Some(Self::AskAnother),
            "NOSCRIPT" => Some(Self::UnknownScript),
            _ => None,
        }
    }

    /// Classifies an `ERR` raised inside a script, by its text.
    fn of_script_error(text: &str) -> Option<Self> {
        // A key has left a migrating cluster slot. A retry is safe: `count.lua` reads every key
        // before it writes any, and `slots.lua` is idempotent.
        if text.contains("attempted to access a non local key")
            || text.contains("while the cluster is down")
        {
            return Some(Self::AskAgain);
        }
        // Before Redis 7: `Error running script (call to f_HASH): @user_script:1: ... -CODE text`.
        let inner = text.strip_prefix("Error running script")?;
        inner.split(' ').find_map(|word| Self::of_code(word.strip_prefix('-')?))
    }
}

/// Marks an error that occurred after the command was sent. It becomes `ErrorKind::Client`, because
/// the cluster client would resend the command after an I/O error.
pub fn unanswered(error: &RedisError) -> RedisError {
    (ErrorKind::Client, "the connection ended before the answer", error.to_string()).into()
}

impl From<RedisError> for Fault {
    fn from(error: RedisError) -> Self {
        let kind = match error.code() {
            Some("ERR") => error.detail().and_then(Kind::of_script_error),
            Some(code) => Kind::of_code(code),
            None if error.kind() == ErrorKind::Client => Some(Kind::Unanswered),
            None => (error.is_io_error() || error.is_unrecoverable_error()).then_some(Kind::Unsent),
        };
        // Cut off the arguments, which Redis quotes in its error for an unknown command.
        let text = error.to_string();
        kind.unwrap_or(Kind::Final).because(text.split(", with args").next().unwrap_or_default())
    }
}
