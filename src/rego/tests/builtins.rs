//! Calls each pure builtin with seeded arguments, here and in OPA.

use super::{Answer, Json, Problem};
use crate::policy::host;
use fastrand::Rng;
use std::collections::BTreeMap;

/// Pools of Rego literals, and which of them each argument is drawn from.
#[derive(serde::Deserialize)]
struct Arguments {
    pools: BTreeMap<String, Vec<String>>,
    /// Pieces that are joined at random into a string.
    pieces: BTreeMap<String, Vec<String>>,
    signatures: BTreeMap<String, String>,
}

impl Arguments {
    fn load() -> Self {
        serde_yaml::from_str(include_str!("cases/arguments.yaml")).unwrap()
    }

    fn signature(&self, builtin: &str) -> Option<Vec<&str>> {
        let (kinds, _) = self
            .signatures
            .iter()
            .find(|(_, names)| names.split_whitespace().any(|name| name == builtin))?;
        Some(kinds.split(' ').collect())
    }

    fn draw(&self, kind: &str, rng: &mut Rng) -> String {
        let kind = if rng.usize(..25) == 0 { "any" } else { kind };
        let Some(pieces) = self.pieces.get(kind) else {
            let literal = rng.choice(&self.pools[kind]).unwrap();
            return literal
                .strip_prefix('@')
                .map_or_else(|| literal.clone(), |kind| self.draw(kind, rng));
        };
        Json::from(
            (0..rng.usize(..6)).map(|_| rng.choice(pieces).unwrap().as_str()).collect::<String>(),
        )
        .to_string()
    }
}

/// Builtins that need real keys and signatures as arguments. The tests in `crypto/` cover them.
const NEED_KEYS: [&str; 4] = ["io.jwt.", "crypto.x509.", "crypto.parse_", "providers.aws."];
const ONLY_IN_V0: [&str; 6] =
    ["all(", "any(", "cast_", "net.cidr_overlap(", "re_match(", "set_diff("];

/// Builds a module that makes `calls`. Its function `f` hides types from OPA's type checker.
fn problem(calls: &[String]) -> Problem {
    let results: Vec<String> =
        calls.iter().map(|call| format!("[[type_name(v), v] | v := {call}]")).collect();
    let module = format!("package t\nf(x) := x\nr := [{}]", results.join(",\n"));
    let v0 = calls.iter().any(|call| ONLY_IN_V0.iter().any(|name| call.starts_with(name)));
    Problem { modules: vec![module], v0, ..Problem::default() }
}

fn checked() -> impl Iterator<Item = &'static str> {
    host::functions().names(false).into_iter().filter(|name| {
        !name.starts_with("internal.")
            && !NEED_KEYS.iter().any(|prefix| name.starts_with(prefix))
            && host::functions().find(name).unwrap().class.is_pure()
    })
}

#[test]
fn every_pure_builtin_is_compared_with_opa() {
    let arguments = Arguments::load();
    let unlisted: Vec<_> = checked().filter(|name| arguments.signature(name).is_none()).collect();
    assert!(unlisted.is_empty(), "add to src/rego/tests/cases/arguments.yaml: {unlisted:?}");
}

#[test]
fn the_manual_lists_every_builtin() {
    let manual = include_str!("../../../docs/reference/rego.md")
        .split("\n## ")
        .find(|part| part.starts_with("Builtins"))
        .unwrap();
    let rows = manual.lines().filter(|line| line.starts_with('|'));
    let mut listed: Vec<&str> = rows.flat_map(|row| row.split('`').skip(1).step_by(2)).collect();
    listed.sort_unstable();
    let mut known: Vec<&str> = host::functions()
        .names(false)
        .into_iter()
        .map(|name| if name == "internal.print" { "print" } else { name })
        .collect();
    known.retain(|name| !name.starts_with("internal."));
    known.sort_unstable();
    assert_eq!(listed, known);
}

#[test]
#[ignore = "needs opa: run scripts/test"]
fn opa_has_no_other_builtins() {
    let listed = std::process::Command::new("opa").args(["capabilities", "--current"]).output();
    let listed: Json = serde_json::from_slice(&listed.unwrap().stdout).unwrap();
    let names = listed["builtins"].as_array().unwrap().iter();
    let absent: Vec<&str> = names
        .map(|builtin| builtin["name"].as_str().unwrap())
        .filter(|name| host::functions().find(name).is_none() && !["assign", "eq"].contains(name))
        .filter(|name| !["internal.", "graphql.", "rego."].iter().any(|it| name.starts_with(it)))
        .filter(|name| *name != "print")
        .collect();
    assert!(absent.is_empty(), "{absent:?}");
}

/// `BUILTIN_CALLS` sets the number of calls per builtin. `BUILTIN` selects builtins by a
/// comma-separated list of name prefixes.
#[test]
#[ignore = "needs opa: run scripts/test"]
fn builtins_agree_with_opa() {
    let arguments = Arguments::load();
    let count = std::env::var("BUILTIN_CALLS").map_or(60, |count| count.parse().unwrap());
    let prefix = std::env::var("BUILTIN").unwrap_or_default();
    let mut differences = Vec::new();
    for name in checked().filter(|name| prefix.split(',').any(|one| name.starts_with(one))) {
        let mut rng = Rng::with_seed(7);
        let kinds = arguments.signature(name).unwrap();
        let mut call = |_| {
            let args: Vec<_> =
                kinds.iter().map(|kind| format!("f({})", arguments.draw(kind, &mut rng))).collect();
            // Only the verdict on a schema is the same; the wording of errors is not.
            let part = if name.ends_with("_schema") { "[0]" } else { "" };
            format!("{name}({}){part}", args.join(", "))
        };
        let mut calls: Vec<String> = (0..count).map(&mut call).collect();
        calls.sort_by_key(|call| (call.len(), call.clone()));
        calls.dedup();
        let mut wrong = compare(&calls);
        if wrong.len() > 12 {
            let more = format!("and {} more", wrong.len() - 12);
            wrong.splice(12.., [more]);
        }
        differences.extend(wrong);
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

fn compare(calls: &[String]) -> Vec<String> {
    let theirs = match (problem(calls).opas(), calls) {
        (Answer::Value(Json::Array(theirs)), _) => theirs,
        // OPA itself crashes on a few arguments, so there is nothing to compare.
        (Answer::Crash(_), [_]) => return Vec::new(),
        (other, [call]) => return vec![format!("{call}: OPA {other:?}")],
        _ => return calls.chunks(calls.len().div_ceil(2)).flat_map(compare).collect(),
    };
    let differing = calls.iter().zip(theirs).filter_map(|(call, theirs)| {
        match problem(std::slice::from_ref(call)).ours() {
            Answer::Value(ours) if ours[0] == theirs => None,
            // An explicit error for a documented limitation is an accepted difference.
            Answer::EvalError(reason) if reason.contains("docs/reference/rego.md") => None,
            Answer::Value(ours) => Some(format!("{call}: OPA {theirs}, we {}", ours[0])),
            other => Some(format!("{call}: OPA {theirs}, we {other:?}")),
        }
    });
    differing.collect()
}
