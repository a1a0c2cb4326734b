//! What each way of failing says about a command: whether it ran, and whom to ask next.

use redis::{ErrorKind, RedisError};

#[derive(Clone, Debug)]
pub struct Fault {
    pub kind: Kind,
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The server refused the command, and will soon take it.
    AskAgain,
    /// The command counts for nothing here, and a new connection may reach a server where it does.
    AskAnother,
    /// The server lacks the script's text.
    UnknownScript,
    /// There was no connection to send the command on.
    Unsent,
    /// The command was sent and no answer came, so it may have run.
    Unanswered,
    /// Asking again would change nothing.
    Final,
}

impl Kind {
    pub fn because(self, cause: impl Into<String>) -> Fault {
        Fault { kind: self, cause: cause.into() }
    }

    /// Redis gives each of these codes before a command runs, or in place of a script's first write.
    fn of_code(code: &str) -> Option<Self> {
        match code {
            // A cluster's client follows `MOVED` and `ASK` itself, but only a few times.
            "ASK" | "BUSY" | "CLUSTERDOWN" | "LOADING" | "MOVED" | "NOREPLICAS" | "TRYAGAIN" => {
                Some(Self::AskAgain)
            }
            // We send nothing that blocks, so `UNBLOCKED` ends a wait to be run at all.
            "MASTERDOWN" | "READONLY" | "REDIRECT" | "UNBLOCKED" => Some(Self::AskAnother),
            "NOSCRIPT" => Some(Self::UnknownScript),
            _ => None,
        }
    }

    /// Of an error that arose inside a script, and has the code `ERR`.
    fn of_script_error(text: &str) -> Option<Self> {
        // A key has left a slot that is moving. `count.lua` reads every key before it counts in
        // one, and `slots.lua` can be repeated.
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

/// Marks an error that came after its command was sent. The cluster's client sends a command again
/// after an I/O error, and leaves this kind alone.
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
        // Of a command that it does not know, Redis quotes the start of each argument.
        let text = error.to_string();
        kind.unwrap_or(Kind::Final).because(text.split(", with args").next().unwrap_or_default())
    }
}
