//! Runs `test_` rules as `opa test` does.

use super::coverage;
use super::options::Options;
use super::verdict::{Verdict, exit_code, summary};
use crate::base::diagnostic::Diagnostics;
use crate::cli::explain::{findings_text, indent};
use crate::cli::output::{Format, OPA_FAILURE, say};
use crate::cli::{eval, sources};
use crate::gateway::platform::Live;
use crate::policy::host::{self, Limits};
use crate::rego::{
    EvalEnv, EvalError, Evaluated, Finding, Loc, Policy, Program, Query, Test, Value,
    separate_tests, value,
};
use base64::Engine;
use serde_json::{Value as Json, json};
use std::collections::{BTreeMap, BTreeSet};
use std::process::ExitCode;
use std::time::{Duration, Instant, SystemTime};

/// Each test gets five seconds, as in OPA.
const LIMITS: Limits = Limits { time: Duration::from_secs(5), ..Limits::NONE };

struct Ran {
    test: Test,
    verdict: Verdict,
    duration: Duration,
    printed: String,
    error: Option<EvalError>,
    /// The test's value, if it has one other than `true`.
    value: Option<Value>,
    /// For a test with computed keys, whether each case passed.
    cases: BTreeMap<Vec<String>, bool>,
    findings: Vec<Finding>,
}

struct Runner {
    policy: Policy,
    platform: Live,
    diagnostics: Diagnostics,
    /// The source locations reached, or `None` unless coverage is wanted.
    reached: Option<BTreeSet<Loc>>,
}

pub async fn run(options: &Options) -> ExitCode {
    let mut diagnostics = Diagnostics::default();
    let (paths, bundles) =
        if options.bundle { (&[][..], &*options.paths) } else { (&*options.paths, &[][..]) };
    let (modules, data) = sources::read(paths, bundles, &mut diagnostics);
    let mut policy =
        Policy::load_edited(modules, data, host::functions(), &mut diagnostics, separate_tests);
    let tests = if diagnostics.has_errors() { Vec::new() } else { policy.tests() };
    let reached = (options.coverage || options.threshold.is_some()).then(BTreeSet::new);
    let mut runner = Runner { policy, platform: Live::default(), diagnostics, reached };
    let mut results = Vec::new();
    for test in tests {
        let name = format!("{}.{}", test.package, test.name);
        if options.run.as_ref().is_none_or(|wanted| wanted.is_match(&name)) {
            results.extend(runner.test(test).await);
        }
    }
    let Runner { policy, diagnostics, reached, .. } = runner;
    if diagnostics.has_errors() {
        eprint!("{diagnostics}");
        // Unlike `opa eval`, `opa test` exits with 1 on a load error, and 2 on a failed test.
        return ExitCode::FAILURE;
    }

    let failed = results.iter().any(|ran| ran.verdict.is_bad());
    match (reached.filter(|_| !failed), options.format) {
        (Some(reached), _) => {
            let report = coverage::Report::new(&policy, &reached);
            if let Some(threshold) =
                options.threshold.filter(|threshold| report.total.coverage < *threshold)
            {
                eprintln!(
                    "coverage is {:.2}%, below the threshold of {threshold}%; `--coverage` lists the lines",
                    report.total.coverage
                );
                return OPA_FAILURE.into();
            }
            say!("{:#}", json!(report));
        }
        (None, Format::Json) => {
            say!("{:#}", results.iter().map(|ran| ran.document(&policy)).collect::<Json>())
        }
        (None, Format::Text) => {
            let listed: Vec<_> = results
                .iter()
                .filter(|ran| options.verbose || ran.verdict != Verdict::Pass)
                .collect();
            for ran in &listed {
                say!("{}", ran.text(&policy, options.verbose));
            }
            if !listed.is_empty() {
                say!("{}", "-".repeat(80));
            }
            say!("{}", summary(&results.iter().flat_map(Ran::verdicts).collect::<Vec<_>>()));
        }
    }
    exit_code(&results.iter().map(|ran| ran.verdict).collect::<Vec<_>>())
}

impl Runner {
    async fn evaluate(
        &mut self,
        query: &Query,
        env: &EvalEnv,
        traced: bool,
    ) -> Option<(Program, Evaluated)> {
        self.policy.traced = traced;
        let program = self.policy.compile(query, &mut self.diagnostics)?;
        let evaluated = host::Runner::new(&self.platform, &LIMITS).run(&program, None, env).await;
        Some((program, evaluated))
    }

    /// Runs one test. Returns `None` if it does not compile.
    async fn test(&mut self, test: Test) -> Option<Ran> {
        let (printed, cases, findings) = Default::default();
        let mut ran = Ran {
            test,
            verdict: Verdict::Skipped,
            duration: Duration::ZERO,
            printed,
            error: None,
            value: None,
            cases,
            findings,
        };
        if ran.test.skipped {
            return Some(ran);
        }
        // Take the verdict from the untraced program, which is the one that a server would run.
        let (env, started) = (EvalEnv::at(SystemTime::now()), Instant::now());
        let (_, (result, effects)) = self.evaluate(&ran.test.query, &env, false).await?;
        ran.duration = started.elapsed();
        ran.printed = effects.prints.iter().flat_map(|print| [&print.text, "\n"]).collect();
        ran.verdict = match (result, &ran.test.cases) {
            (Err(error), _) => {
                ran.error = Some(error);
                Verdict::Error
            }
            (Ok(result), None) => {
                ran.value = result.clone().filter(|held| *held != true.into());
                Verdict::of(result == Some(true.into()))
            }
            (Ok(result), Some(cases)) => {
                let (_, (listed, _)) = self.evaluate(cases, &env, false).await?;
                for keys in value::items(&listed.ok().flatten().unwrap_or(Value::Null)) {
                    let held = result.as_ref().and_then(|all| {
                        value::items(keys).try_fold(all, |held, key| value::get(held, key.clone()))
                    });
                    ran.cases.insert(
                        value::items(keys).map(value::plain_text).collect(),
                        held == Some(&true.into()),
                    );
                }
                Verdict::of(!ran.cases.is_empty() && ran.cases.values().all(|passed| *passed))
            }
        };
        if ran.verdict == Verdict::Fail || self.reached.is_some() {
            let (program, (_, effects)) = self.evaluate(&ran.test.query, &env, true).await?;
            if ran.verdict == Verdict::Fail {
                ran.findings = program.findings(&effects.trace, &str::to_owned);
                ran.findings.retain(|finding| finding.branch == ran.test.loc && !finding.holds);
            }
            self.reached.iter_mut().for_each(|reached| reached.extend(&effects.trace.reached));
        }
        Some(ran)
    }
}

impl Ran {
    fn verdicts(&self) -> Vec<Verdict> {
        if self.cases.is_empty() {
            vec![self.verdict]
        } else {
            self.cases.values().copied().map(Verdict::of).collect()
        }
    }

    fn text(&self, policy: &Policy, verbose: bool) -> String {
        let Test { loc, package, name, .. } = &self.test;
        let mut lines = vec![
            format!("{}:", policy.location(*loc)),
            format!("{package}.{name}: {} ({:.1?})", self.verdict.name(), self.duration),
        ];
        let cases = self.cases.iter().filter(|(_, passed)| verbose || !**passed);
        lines.extend(cases.map(|(keys, passed)| {
            format!("  {}: {}", keys.join(" / "), Verdict::of(*passed).name())
        }));
        lines.extend(self.error.iter().map(|error| format!("  {error}")));
        let wrong = self.value.iter().map(value::text);
        lines.extend(wrong.map(|held| indent(&format!("it is {held}, and only true passes"), 2)));
        let details = [findings_text(&self.findings), self.printed.clone()];
        lines.extend(details.iter().filter(|text| !text.is_empty()).map(|text| indent(text, 2)));
        lines.join("\n")
    }

    fn document(&self, policy: &Policy) -> Json {
        let Test { loc, package, name, .. } = &self.test;
        let location = policy.location(*loc);
        let location =
            json!({"file": &*location.file, "row": location.line, "col": policy.column(*loc)});
        let cases: Vec<_> =
            self.cases.iter().map(|(keys, passed)| (keys.as_slice(), *passed)).collect();
        let fields = [
            ("location", Some(location)),
            ("package", Some(json!(package))),
            ("name", Some(json!(name))),
            ("duration", Some(json!(u64::try_from(self.duration.as_nanos()).unwrap_or(u64::MAX)))),
            ("fail", (self.verdict == Verdict::Fail).then_some(json!(true))),
            ("skip", (self.verdict == Verdict::Skipped).then_some(json!(true))),
            ("error", self.error.as_ref().map(eval::eval_error_document)),
            (
                "output",
                (!self.printed.is_empty())
                    .then(|| json!(base64::prelude::BASE64_STANDARD.encode(&self.printed))),
            ),
            ("sub_results", sub_results(&cases)),
            ("explanation", (!self.findings.is_empty()).then(|| json!(self.findings))),
        ];
        present(fields)
    }
}

fn present<const N: usize>(fields: [(&str, Option<Json>); N]) -> Json {
    fields.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}

/// Nests the cases by key, as OPA's `sub_results`. `cases` must be sorted by key.
fn sub_results(cases: &[(&[String], bool)]) -> Option<Json> {
    let groups = cases.chunk_by(|(one, _), (other, _)| one.first() == other.first()).map(|group| {
        let name = group.first()?.0.first()?;
        let inner: Vec<_> =
            group.iter().filter_map(|(keys, passed)| Some((keys.get(1..)?, *passed))).collect();
        let fail = group.iter().any(|(_, passed)| !passed).then_some(json!(true));
        let fields =
            [("name", Some(json!(name))), ("fail", fail), ("sub_results", sub_results(&inner))];
        Some((name, present(fields)))
    });
    groups.collect::<Option<Json>>().filter(|_| !cases.is_empty())
}
