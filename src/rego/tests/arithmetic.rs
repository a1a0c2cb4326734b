//! Checks that arithmetic on fractions rounds as in OPA, since rounding decides comparisons.

use super::{Answer, Json, Problem, differences};
use fastrand::Rng;
use serde_json::json;

fn decimal(rng: &mut Rng) -> Json {
    let size = rng.choice([20, 2_000, 3_000_000]).unwrap();
    serde_json::from_str(&format!("{}e-{}", rng.i64(-size..size), rng.u8(..4))).unwrap()
}

/// Each result is compared with the short decimal nearest to it, where rounding matters most.
#[test]
#[ignore = "needs opa: run scripts/test"]
fn results_compare_with_decimals_as_in_opa() {
    type Estimate = fn(f64, f64) -> f64;
    let operations: [(&str, Estimate); 6] = [
        ("a + b", |a, b| a + b),
        ("a - b", |a, b| a - b),
        ("a * b", |a, b| a * b),
        ("a / b", |a, b| a / b),
        ("sum([a, b, a])", |a, b| a + b + a),
        ("product([a, b, 3])", |a, b| a * b * 3.0),
    ];
    let mut rng = Rng::with_seed(3);
    for (expression, estimate) in operations {
        let cases = (0..500).filter_map(|_| {
            let (a, b) = (decimal(&mut rng), decimal(&mut rng));
            let near = estimate(a.as_f64()?, b.as_f64()?);
            let near: Json = serde_json::from_str(&format!("{near:.10e}")).ok()?;
            Some(super::canonical(json!([a, b, near])))
        });
        let module = format!(
            "package t\nr := [[a, b, v < c, v == c, floor(v), ceil(v)] | some [a, b, c] in input; v := {expression}]"
        );
        let problem =
            Problem { modules: vec![module], input: Some(cases.collect()), ..Problem::default() };
        let (Answer::Value(theirs), Answer::Value(ours)) = (problem.opas(), problem.ours()) else {
            panic!("{expression}: {:?}, {:?}", problem.opas(), problem.ours());
        };
        assert!(theirs.as_array().unwrap().len() > 400);
        let wrong = differences(expression, &theirs, &ours);
        assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    }
}
