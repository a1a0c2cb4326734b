//! Runs the language test cases in `src/rego/tests/cases/language.yaml`.

use super::{Answer, Json, Problem, canonical, with_stack};
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: String,
    /// Package `t`, without its `package` line.
    rego: String,
    #[serde(default)]
    more: Vec<String>,
    input: Option<Json>,
    data: Option<Json>,
    #[serde(default)]
    v0: bool,
    want: Option<Json>,
    /// A substring of the expected load error. OPA must fail to load the case too.
    load_error: Option<String>,
    /// A substring of the expected evaluation error. OPA must fail too.
    eval_error: Option<String>,
}

fn mismatches(answer: impl Fn(&Problem) -> Answer, exact: bool) -> Vec<String> {
    let cases: Vec<Case> = serde_yaml::from_str(include_str!("cases/language.yaml")).unwrap();
    let mut wrong = Vec::new();
    for case in cases {
        let modules =
            std::iter::once(format!("package t\n{}", case.rego)).chain(case.more).collect();
        let got = answer(&Problem { modules, input: case.input, data: case.data, v0: case.v0 });
        let right = match (&got, case.want, case.load_error, case.eval_error) {
            (Answer::Value(got), Some(want), None, None) => *got == canonical(want),
            (Answer::Undefined, None, None, None) => true,
            (Answer::LoadError(got), None, Some(part), None)
            | (Answer::EvalError(got), None, None, Some(part)) => !exact || got.contains(&part),
            _ => false,
        };
        if !right {
            wrong.push(format!("{}: {got:?}", case.name));
        }
    }
    wrong
}

#[test]
fn we_give_the_recorded_answers() {
    let wrong = with_stack(|| mismatches(Problem::ours, true));
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
#[ignore = "needs opa: run scripts/test"]
fn opa_gives_the_recorded_answers() {
    let wrong = mismatches(Problem::opas, false);
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

fn chain(length: usize, first: &str, link: impl Fn(usize) -> String, last: &str) -> Answer {
    let links: Vec<String> = (1..length).map(link).collect();
    let module = format!("package t\n{first}\n{}\n{last}", links.join("\n"));
    with_stack(|| {
        Problem { modules: vec![module], input: Some(1.into()), ..Problem::default() }.ours()
    })
}

#[test]
fn long_chains_of_rules_and_functions_evaluate() {
    let rules = |n: usize| format!("a{n} := a{0} + a{0} - a{0} + 1", n - 1);
    assert_eq!(
        chain(190, "a0 := input", rules, "r := x if x := a189 with input as 2"),
        Answer::Value(191.into())
    );
    let functions = |n: usize| format!("f{n}(x) := y if some y in [z | z := f{}(x) + 1]", n - 1);
    assert_eq!(chain(190, "f0(x) := x", functions, "r := f189(input)"), Answer::Value(190.into()));
}

#[test]
fn a_chain_past_the_limit_is_refused_at_load() {
    let answer = chain(300, "a0 := input", |n| format!("a{n} := a{}", n - 1), "r := a299");
    assert!(
        matches!(&answer, Answer::LoadError(text) if text.contains("more than 200 rules")),
        "{answer:?}"
    );
}

#[test]
fn text_that_nests_without_end_is_refused_at_load() {
    for (open, close) in [
        ("[", "]"),
        ("(", ")"),
        ("[x | ", "]"),
        ("[[a | b]|", ","),
        ("-", ""),
        ("1 + ", ""),
        ("$\"{", "}\""),
    ] {
        let module = format!("package t\nr := {}1{}", open.repeat(5000), close.repeat(5000));
        let answer = with_stack(|| Problem { modules: vec![module], ..Problem::default() }.ours());
        assert!(
            matches!(&answer, Answer::LoadError(text) if text.contains("m0.rego:2")),
            "{open}: {answer:?}"
        );
    }
}

/// OPA returns a value for each of these calls, so undefined would be a silent difference.
#[test]
fn what_is_too_large_fails_and_is_not_undefined() {
    let long = format!("units.parse(\"1{}.5\")", "0".repeat(400));
    for call in [
        "1.5e308 * 10.5",
        "1e308 / 1e-10",
        "1e308 * 1e308 + 0.5",
        "1e308 * 1e308 - 0.5",
        "sum([1e308 * 1e308, 0.5])",
        "product([1e308, 1e308, 0.5])",
        "bits.lsh(0, 100000000000000000000)",
        "numbers.range_step(0, 1e50, 1e30)",
        "yaml.marshal(100000000000000000000)",
        "json.unmarshal(`{} null`)",
        &long,
    ] {
        let modules = vec![format!("package t\nvalue := {call}\nr if not value")];
        let answer = with_stack(|| Problem { modules, ..Problem::default() }.ours());
        assert!(matches!(answer, Answer::EvalError(_)), "{call}: {answer:?}");
    }
}
