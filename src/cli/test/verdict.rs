//! A test's verdict, and the summary and exit code of a run.

use crate::cli::output::OPA_FAILURE;
use std::process::ExitCode;

/// The summary in OPA's format: a count for each verdict that occurs.
pub fn summary(verdicts: &[Verdict]) -> String {
    let counts = [Verdict::Pass, Verdict::Fail, Verdict::Skipped, Verdict::Error]
        .into_iter()
        .filter_map(|kind| {
            let count = verdicts.iter().filter(|verdict| **verdict == kind).count();
            (count > 0).then(|| format!("{}: {count}/{}", kind.name(), verdicts.len()))
        });
    counts.collect::<Vec<_>>().join("\n")
}

/// The exit code. Running no tests is a failure, so that a wrong path or pattern cannot pass.
pub fn exit_code(verdicts: &[Verdict]) -> ExitCode {
    if verdicts.iter().all(|verdict| *verdict == Verdict::Skipped) {
        eprintln!(
            "error: no tests were run; check the paths and `--run`, and start the name of a test's rule with `test_`"
        );
    } else if !verdicts.iter().any(|verdict| verdict.is_bad()) {
        return ExitCode::SUCCESS;
    }
    OPA_FAILURE.into()
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    Fail,
    Skipped,
    Error,
}

impl Verdict {
    pub fn of(passed: bool) -> Self {
        if passed { Self::Pass } else { Self::Fail }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Pass => "PASS",
            Self::Fail => "FAIL",
            Self::Skipped => "SKIPPED",
            Self::Error => "ERROR",
        }
    }

    pub fn is_bad(self) -> bool {
        matches!(self, Self::Fail | Self::Error)
    }
}
