//! The token stays current while the program runs.

use super::stand_in::{Lent, StandIn, token_with};
use crate::support::peers::serve;
use crate::support::process::eventually;
use crate::support::server::folder;
use http::StatusCode;
use jsonwebtoken::get_current_timestamp as now;
use serde_json::json;
use std::os::unix::fs::symlink;
use std::sync::{Arc, Mutex};

fn token(id: &str, expiry: u64) -> String {
    token_with(&json!({"jti": id, "exp": expiry}))
}

#[tokio::test]
async fn a_swapped_file_counts_from_the_next_request() {
    let stand_in = StandIn::start().await;
    let [first, second] = ["first", "second"].map(|id| token(id, now() + 600));
    let files = folder(&[("v1/token", &first), ("v2/token", &format!("\u{feff}{second}\r\n"))]);
    let path = |name| files.path().join(name);
    symlink("v1", path("..data")).unwrap();
    symlink("..data/token", path("token")).unwrap();
    let lent =
        Lent::by(stand_in.lender().env("EZOIDC_TOKEN_PATH", "token").current_dir(&files)).await;
    let mut wire = lent.dial().await;
    assert_eq!(lent.token_on(&mut wire).await, first);

    // As Kubernetes does it.
    symlink("v2", path("..next")).unwrap();
    std::fs::rename(path("..next"), path("..data")).unwrap();
    assert_eq!(lent.token_on(&mut wire).await, second);

    for damaged in ["", &first[..40], "two words"] {
        std::fs::write(path("v2/token"), damaged).unwrap();
        assert_eq!(lent.token_on(&mut wire).await, second);
    }
    std::fs::remove_file(path("v2/token")).unwrap();
    assert_eq!(lent.token_on(&mut wire).await, second);
    assert_eq!(
        lent.notices().await,
        ["ezauthz run: the last token stays in use: cannot read the token file token: it is empty"]
    );
}

#[tokio::test]
async fn a_token_that_cannot_be_renewed_is_said_to_have_expired() {
    let (stand_in, expired) = (StandIn::start().await, token("old", now() - 5));
    let mut from_variable = stand_in.lender();
    let mut from_pipe = stand_in.command("bash");
    let script = "exec ezauthz run -t <(echo $EZOIDC_TOKEN) -- sh -c 'echo $HTTPS_PROXY; read _'";
    from_pipe.args(["-c", script]);
    for lender in [&mut from_variable, &mut from_pipe] {
        let lent = Lent::by(lender.env("EZOIDC_TOKEN", &expired)).await;
        for _ in 0..2 {
            assert_eq!(lent.token_on(&mut lent.dial().await).await, expired);
        }
        let notices = lent.notices().await;
        assert!(notices.len() == 1 && notices[0].contains("has expired"), "{notices:?}");
        assert!(notices[0].contains("name a file in --token-path"), "{notices:?}");
    }
}

#[tokio::test]
async fn github_is_asked_again_and_its_failure_is_outlasted() {
    let stand_in = StandIn::start().await;
    // Each is due for renewal at once, and yet does not expire during the test.
    let issued = |id: &str| {
        token_with(&json!({"jti": id, "iat": 4_000_000_000_u64, "exp": 4_000_000_002_u64}))
    };
    let state = Arc::new(Mutex::new((Some(issued("first")), 0)));
    let shared = state.clone();
    let answer = async move |uri: http::Uri, headers: http::HeaderMap| {
        assert_eq!(uri.query(), Some("api-version=2.0&audience=ci"));
        assert_eq!(headers["authorization"], "Bearer the-token-of-the-runner");
        let (token, failures) = &mut *shared.lock().unwrap();
        *failures += usize::from(token.is_none());
        token.as_ref().map(|token| json!({"value": token}).to_string()).ok_or(StatusCode::FORBIDDEN)
    };
    let github = serve(axum::Router::new().fallback(answer)).await;
    let mut lender =
        stand_in.run(&["--audience", "ci", "--", "sh", "-c", "echo $HTTPS_PROXY; read _"]);
    lender.env_remove("EZOIDC_TOKEN").envs([
        ("ACTIONS_ID_TOKEN_REQUEST_URL", &*format!("http://{github}/idtoken?api-version=2.0")),
        ("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "the-token-of-the-runner"),
    ]);
    let lent = Lent::by(&mut lender).await;
    let mut wire = lent.dial().await;

    state.lock().unwrap().0 = None;
    eventually(async || (state.lock().unwrap().1 >= 2).then_some(())).await.unwrap();
    assert_eq!(lent.token_on(&mut wire).await, issued("first"));

    state.lock().unwrap().0 = Some(issued("second"));
    let renewed = async || (lent.token_on(&mut wire).await == issued("second")).then_some(());
    eventually(renewed).await.unwrap();
    let notices = lent.notices().await;
    assert!(notices.len() == 1 && notices[0].contains("from GitHub: 403"), "{notices:?}");
}
