//! Tests that caches change no decision: a warm snapshot decides as a fresh one does.

use crate::gateway::testing::*;

/// Definitions that are cacheable, and others that depend on something which rules caching out.
const DEFINITIONS: [&str; 7] = [
    r#"concat("-", [read("file"), read("other")])"#,
    r#"upper(read("file"))"#,
    "json.marshal(input.allow)",
    "json.marshal(variables)",
    r#"concat("-", [read("file"), claims.team])"#,
    r#"sprintf("%v", [time.now_ns()])"#,
    "input.request.path",
];

#[tokio::test]
async fn a_reused_definition_is_the_same_as_a_fresh_one() {
    let mut random = fastrand::Rng::with_seed(9);
    for definition in DEFINITIONS {
        let policy = format!(
            r#"allow.request := true
            allow.inject("made") if claims.team != "c"
            allow.internal("file") if subject == "job"
            allow.read("other") if claims.team == "a"
            define.made.value := {definition}"#
        );
        let load = || Rig::new(&policy, "variables: {file: {value: {file: value}}, other: two}");
        let (mut lasting, mut outcomes) = (load(), std::collections::HashSet::new());
        for step in 0..40 {
            match random.u32(..10) {
                0 => lasting.snapshot = load().snapshot,
                1 | 2 => *lasting.platform.appended.lock().unwrap() = random.u8(..3).to_string(),
                3 | 4 => lasting.pass(1.0),
                _ => {}
            }
            let claims = json!({"sub": random.choice(["job", "job", "other"]), "team": random.choice(["a", "a", "b", "c"])});
            let incoming = get(
                &format!("/{}", random.u8(..2)),
                &[("authorization", &format!("Bearer {claims}"))],
            );
            let fresh = load()
                .snapshot
                .router
                .check(RequestId::generate(), incoming.clone().into(), &lasting.platform)
                .await;
            let outcome = lasting.check(incoming).await;
            assert_eq!(outcome, describe(fresh.outcome), "{definition} at step {step}");
            outcomes.insert(outcome["set"]["x-ezoidc-made"].to_string());
        }
        assert!(outcomes.len() > 2, "{definition}: {outcomes:?}");
    }
}
