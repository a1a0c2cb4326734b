//! Differential tests: generated policies, evaluated both here and by `opa eval`.

use super::{Answer, Json, Problem, generator, with_stack};
use crate::base::diagnostic::Diagnostics;
use crate::policy::host::{self, Limits};
use crate::rego::{Data, EvalEnv, Loc, Policy, Query, Source, value};
use fastrand::Rng;
use serde_json::json;

/// The number of policies that share one input and one run of OPA.
const BATCH: usize = 50;

/// The modules are packages `t0`, `t1`, ... in any order. The answer has each one's `r`.
fn problem(modules: &[&String], input: &Json) -> Problem {
    let packages =
        modules.iter().map(|module| module.lines().next().unwrap().trim_start_matches("package "));
    let results: Vec<String> = packages.map(|package| format!("data.{package}.r")).collect();
    let modules = modules
        .iter()
        .copied()
        .cloned()
        .chain([format!("package t\nr := [{}]", results.join(", "))]);
    Problem {
        modules: modules.collect(),
        input: Some(input.clone()),
        data: Some(json!({"stored": {"a": [1, "a"], "0": false, "1": 2, "-1": "b"}})),
        v0: false,
    }
}

/// OPA's answer for each module. Those that it refuses to load are left out.
fn opas<'a>(modules: &[&'a String], input: &Json) -> Vec<(&'a String, Answer)> {
    match (problem(modules, input).opas(), modules) {
        (_, []) => Vec::new(),
        (Answer::Value(Json::Array(values)), _) => modules
            .iter()
            .copied()
            .zip(values.into_iter().map(|one| Answer::Value(json!([one]))))
            .collect(),
        (Answer::LoadError(errors), _) => {
            let loads = modules
                .iter()
                .enumerate()
                .filter(|(n, _)| !errors.contains(&format!("\"m{n}.rego\"")));
            let loads: Vec<&String> = loads.map(|(_, module)| *module).collect();
            assert!(loads.len() < modules.len(), "{errors}");
            opas(&loads, input)
        }
        (answer, [only]) => vec![(only, answer)],
        _ => modules.chunks(modules.len().div_ceil(4)).flat_map(|part| opas(part, input)).collect(),
    }
}

/// Whether OPA misses a conflict only because its rule index skips the rule that would trigger it.
fn index_hides_conflict(module: &String, input: &Json) -> bool {
    let unindexed = problem(&[module], input).opas_with(&["--disable-indexing"]);
    matches!(unindexed, Answer::EvalError(errors) if errors.contains("eval_conflict_error"))
}

/// `GENERATED_CASES` sets how many cases to compare, and `GENERATED_SEED` the first seed.
#[test]
#[ignore = "needs opa: run scripts/test"]
fn generated_policies_agree_with_opa() {
    let setting =
        |name, default| std::env::var(name).map_or(default, |number| number.parse().unwrap());
    let (mut compared, mut failures, mut hidden, mut differences) = (0, 0, 0, Vec::new());
    for seed in setting("GENERATED_SEED", 0).. {
        if compared >= setting("GENERATED_CASES", 600) || differences.len() > 20 {
            break;
        }
        let mut rng = Rng::with_seed(seed);
        let input = generator::input(&mut rng);
        let modules: Vec<String> =
            (0..BATCH).map(|n| generator::module(&format!("t{n}"), &mut rng)).collect();
        let ours = |module| with_stack(|| problem(&[module], &input).ours());
        // One failure spoils a whole run of OPA, so those that fail here get runs of their own.
        let (valued, failing): (Vec<&String>, Vec<&String>) =
            modules.iter().partition(|module| matches!(ours(module), Answer::Value(_)));
        let alone = failing.into_iter().flat_map(|module| opas(&[module], &input));
        for (module, theirs) in alone.chain(opas(&valued, &input)) {
            compared += 1;
            match (ours(module), theirs) {
                (Answer::EvalError(_), Answer::EvalError(_)) => failures += 1,
                (ours, theirs) if ours == theirs => {}
                (Answer::EvalError(_), _) if index_hides_conflict(module, &input) => hidden += 1,
                (ours, theirs) => differences.push(format!(
                    "{module}input: {input}\nseed {seed}\nOPA: {theirs:?}\nwe:  {ours:?}\n"
                )),
            }
        }
    }
    println!("compared {compared} cases, of which {failures} fail in both");
    println!("{hidden} more fail here, and in OPA only without its rule index");
    differences.sort_by_key(String::len);
    assert!(
        differences.is_empty(),
        "{} differences:\n{}",
        differences.len(),
        differences.join("\n")
    );
}

#[test]
fn tracing_changes_no_result() {
    let mut compared = 0;
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let input = value::from_json(&generator::input(&mut rng), 9);
        let module = generator::module("t", &mut rng);
        let mut diagnostics = Diagnostics::default();
        let mut policy = Policy::load(
            vec![Source::file("t.rego", &module)],
            Data::default().into_value(),
            host::functions(),
            &mut diagnostics,
        );
        if diagnostics.has_errors() {
            continue;
        }
        let query = Query::of(policy.reference(Loc::default(), &["t".into(), "r".into()]));
        let [plain, traced] = [false, true].map(|traced| {
            policy.traced = traced;
            let program = policy
                .compile(&query, &mut diagnostics)
                .unwrap_or_else(|| panic!("{module}{diagnostics}"));
            let env = EvalEnv::at(std::time::UNIX_EPOCH);
            with_stack(|| program.evaluate(input.clone(), env, Limits::NONE.time).0.ok())
        });
        assert_eq!(plain, traced, "{module}");
        compared += 1;
    }
    assert!(compared > 200, "{compared}");
}

/// A host call, such as minting, must never run before the statements that guard it.
#[test]
fn a_statement_runs_only_if_those_before_it_hold() {
    let mut counts = [0, 0];
    for seed in 0..1500 {
        let mut rng = Rng::with_seed(seed);
        let (input, body) = (generator::input(&mut rng), generator::body(&mut rng));
        // A statement that reads what a later one sets moves to the end, in OPA too.
        if body.contains("!= false;") {
            continue;
        }
        let answer = |last: &str| {
            let module = format!(
                "package t\nid(x) := x\nclash(_) := 1\nclash(_) := 2\nr if {{ {body}; {last} }}"
            );
            let input = Some(input.clone());
            with_stack(|| Problem { modules: vec![module], input, ..Problem::default() }.ours())
        };
        match (answer("true"), answer("last := clash(0)")) {
            (Answer::Undefined, Answer::Undefined) => counts[0] += 1,
            (Answer::Value(_), Answer::EvalError(_)) => counts[1] += 1,
            (Answer::LoadError(_) | Answer::EvalError(_), _) => {}
            other => panic!("{body}\ninput: {input}\n{other:?}"),
        }
    }
    assert!(counts.iter().all(|count| *count > 100), "{counts:?}");
}
