//! Tests of `attach-consumer-label`.

use crate::gateway::testing::*;

#[tokio::test]
async fn labels_go_upstream_in_place_of_the_clients() {
    let plugins = "key-auth: {}, attach-consumer-label: {headers: {X-Plan: $plan}}";
    let rig = load(&format!("{CONSUMERS}routes: [{{uri: /*, plugins: {{{plugins}}}}}]"), &[]);
    let forged = [("x-plan", "forged"), ("x_plan", "forged")];
    assert_eq!(
        rig.ask("/?apikey=ana", &forged).await,
        "allow x-consumer-username=ana x-plan=gold -x_plan"
    );
    assert_eq!(
        rig.ask("/?apikey=bo", &forged).await,
        "allow x-consumer-username=bo -x-plan -x_plan"
    );
}
