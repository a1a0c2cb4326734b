//! What the commands print, and their exit codes.

/// Exit codes. Any other failure exits with 1.
pub const USAGE_ERROR: u8 = 2;
pub const BAD_CONFIGURATION: u8 = 78;
/// OPA's exit code for a failed test or query.
pub const OPA_FAILURE: u8 = 2;

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[value(alias = "pretty")]
    Text,
    Json,
}

/// Writes a line to standard output. Unlike `println!`, ignores errors such as a closed pipe.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($text)*);
    }};
}
pub(super) use say;
