//! Tests of `uri-blocker`.

use crate::gateway::testing::*;

#[tokio::test]
async fn a_blocked_uri_is_blocked_however_it_is_encoded() {
    let blocker = |more: &str| {
        load(
            &format!(
                r"routes: [{{uri: /*, plugins: {{uri-blocker: {{block_rules: ['\.env$', 'select .*from', 'a\+b'], {more}}}}}}}]"
            ),
            &[],
        )
    };
    let rig = blocker("case_insensitive: true");
    for target in
        ["/.env", "/%2eENV", "/.env%0A", "/?q=SELECT+1+from", "/?q=%73elect%20from", "/?a+%62"]
    {
        assert_eq!(rig.ask(target, &[]).await, "403 ", "{target}");
    }
    assert_eq!(rig.ask("/.environment?q=selected", &[]).await, "allow");
    assert_eq!(blocker("decode_query: false").ask("/.ENV?q=select+from", &[]).await, "allow");
}
