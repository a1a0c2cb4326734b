//! An output that is collected empty would hide any leak, so here each shows what is no secret.

use crate::leaks::rig::Rig;
use serde_json::json;

#[tokio::test]
async fn every_output_is_searched() {
    let rig = Rig::start("controls.yaml").await;
    let bearer = rig.bearer("token", &json!({"sub": "hush!subject!"}));
    let headers = [("authorization", &*bearer)];
    for _ in 0..2 {
        rig.assert_holds(&rig.ask("/", &headers, "200 allowed").await.upstream, "public");
    }
    rig.ask("/refused", &[], "403 denied:uri").await;
    assert_eq!(rig.variables(&bearer, &json!({})).await.0, 200);
    rig.run_check_and_cases().await;
    rig.assert_shows_only(&[
        ("public", &["log", "REST replies", "gRPC replies"]),
        (
            "subject",
            &[
                "log",
                "decision log",
                "traces",
                "dynamic metadata",
                "explain",
                "replay",
                "test -c",
                "Admin API for others",
            ],
        ),
        ("description", &["Admin API", "Admin API for others"]),
        (
            "message",
            &["Check replies", "forward-auth replies", "Admin API", "Admin API for others"],
        ),
        ("misspelt-name", &["check", "check --live", "log", "Admin API for others"]),
    ])
    .await;
}
