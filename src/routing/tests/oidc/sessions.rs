//! How long a session lasts, and where it opens.

use super::*;

#[tokio::test]
async fn use_keeps_a_session_until_its_absolute_timeout() {
    let mut site = Site::new("", "idling_timeout: 100, cookie: {lifetime: 1000}");
    site.log_in("/").await;
    for _ in 0..10 {
        site.wait(99);
        assert_eq!(site.status("/").await, "allow");
    }
    site.wait(10);
    assert_eq!(site.status("/").await, "302");

    site.log_in("/").await;
    site.wait(101);
    assert_eq!(site.status("/").await, "302");
}

#[tokio::test]
async fn a_refresh_ends_the_session_only_if_it_is_refused() {
    let mut site =
        Site::new("access_token_expires_leeway: 200,", "idling_timeout: 0, rolling_timeout: 0");
    site.log_in("/").await;
    site.reply("/token", 500, json!({}));
    site.wait(6999);
    assert_eq!(site.status("/").await, "allow");
    site.wait(1);
    assert_eq!(site.status("/").await, "503");

    site.reply("/token", 200, json!({"access_token": "second"}));
    site.reply("/userinfo", 200, json!({"sub": "user"}));
    let allowed = describe(site.send(get("/", &[])).await);
    assert_eq!(allowed["set"]["x-access-token"], "second");
    assert_eq!(allowed["set"]["x-userinfo"], "eyJzdWIiOiJ1c2VyIn0=");

    site.wait(3400);
    let other = signed(&site.claims(&json!({"sub": "other"})));
    site.reply("/token", 200, json!({"access_token": "third", "id_token": other}));
    assert_eq!(site.status("/").await, "302");
    site.reply("/token", 400, json!({"error": "invalid_grant"}));
    assert_eq!(site.status("/").await, "302");
}

#[tokio::test]
async fn without_renewal_an_expired_token_goes_nowhere() {
    let settings =
        "renew_access_token_on_expiry: false, access_token_in_authorization_header: true,";
    let mut site = Site::new(settings, "idling_timeout: 0, rolling_timeout: 0");
    site.log_in("/").await;
    let request = || get("/", &[("authorization", "Bearer forged")]);
    assert_eq!(describe(site.send(request()).await)["set"]["authorization"], "Bearer first");
    site.wait(7200);
    assert_eq!(describe(site.send(request()).await)["remove"], json!(["authorization", "cookie"]));
}

#[tokio::test]
async fn a_login_is_repeated_in_silence_and_then_aloud() {
    let mut site = Site::new("refresh_session_interval: 60,", "");
    site.log_in("/").await;
    site.wait(61);
    let asked = parameters(&site.answer(get("/page", &[])).await);
    assert_eq!(asked["prompt"], "none");
    let declined = format!("/callback?error=login_required&state={}", asked["state"]);
    let redirect = site.answer(get(&declined, &[])).await;
    assert_eq!(parameters(&redirect).get("prompt"), None);
    assert_eq!(
        header(&site.finish(&redirect, |claims| signed(&claims)).await, "location"),
        "/page"
    );

    let mut site = Site::new("force_reauthorize: true,", "");
    site.log_in("/").await;
    assert_eq!(site.status("/").await, "allow");
    site.wait(11);
    assert_eq!(site.status("/").await, "302");
}

#[tokio::test]
async fn a_session_opens_only_where_its_login_would_have_passed() {
    let mut site = Site::new("", "");
    site.log_in("/").await;
    for (settings, status) in [
        ("scope: openid email, timeout: 5,", "allow"),
        ("claim_schema: {properties: {user: {required: [groups]}}},", "allow"),
        ("claim_schema: {properties: {user: {required: [email]}}},", "401"),
        ("required_scopes: [admin],", "403"),
        ("authorization_params: {acr_values: mfa},", "302"),
        ("accept_none_alg: true,", "302"),
        ("ssl_verify: false,", "302"),
    ] {
        let mut other = Site { cookies: site.cookies.clone(), ..Site::new(settings, "") };
        assert_eq!(other.status("/").await, status, "{settings}");
    }
}

#[tokio::test]
async fn a_damaged_cookie_is_no_session() {
    let mut site = Site::new("", "");
    site.answer(get("/", &[])).await;
    let pending = site.cookies.values().next().unwrap().clone();
    site.log_in("/").await;
    let whole = site.cookies["session"].clone();
    let mut random = fastrand::Rng::with_seed(7);
    let damaged = (0..100).map(|_| {
        let (mut text, at) = (whole.clone(), random.usize(11..whole.len()));
        text.remove(at);
        text
    });
    let others = ["ezauthz1.", "ezauthz1.99999999999999999999.A", "ezauthz2.1.AAAA", "é", &pending];
    for text in damaged.chain(others.map(str::to_owned)) {
        site.cookies = [("session".to_owned(), text.clone())].into();
        assert_eq!(site.status("/").await, "302", "{text}");
    }
}

#[tokio::test]
async fn another_users_userinfo_is_dropped() {
    let mut site = Site::new("", "");
    site.reply("/userinfo", 200, json!({"sub": "other", "groups": ["admins"]}));
    site.log_in("/").await;
    let allowed = describe(site.send(get("/", &[])).await);
    assert!(allowed["set"]["x-id-token"].is_string() && allowed["set"]["x-userinfo"].is_null());
}

/// These must open in every release.
#[tokio::test]
async fn cookies_of_format_version_1_open() {
    let stored: Json = serde_json::from_str(include_str!("format-1.json")).unwrap();
    let holding = |kind: &str| Site {
        cookies: serde_json::from_value(stored[kind].clone()).unwrap(),
        ..Site::new("", "")
    };
    // It was last seen at 800 seconds.
    let mut site = holding("session");
    site.wait(1600);
    let allowed = describe(site.send(get("/", &[])).await);
    assert_eq!(allowed["set"]["x-access-token"], "first");
    assert_eq!(allowed["set"]["x-userinfo"], "eyJncm91cHMiOlsib3BzIl0sInN1YiI6InVzZXIifQ==");

    let redirect = Response::new(http::StatusCode::FOUND, Reason::LoginRequired, "")
        .header("location", stored["redirect"].as_str().unwrap());
    let answer = holding("login").finish(&redirect, |claims| signed(&claims)).await;
    assert_eq!(
        (header(&answer, "location"), &*answer.detail),
        ("/page", "openid-connect: logged in")
    );
}
