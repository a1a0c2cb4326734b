//! Tests of how long a session lasts, and on which routes it is valid.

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
    for _ in 0..2 {
        assert_eq!((site.status("/").await, site.calls("/token")), ("allow".to_owned(), 2));
    }
    site.wait(200);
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
        ("timeout: 5,", "allow"),
        ("scope: openid email,", "302"),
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

#[tokio::test]
async fn a_refresh_that_is_refused_userinfo_ends_a_session_that_had_it() {
    for (status, subject) in [(401, "user"), (200, "other")] {
        for (at_login, expected) in [(200, "302"), (401, "allow")] {
            let mut site = Site::new("", "idling_timeout: 0, rolling_timeout: 0");
            site.reply("/userinfo", at_login, json!({"sub": "user"}));
            site.log_in("/").await;
            site.wait(7200);
            site.reply("/token", 200, json!({"access_token": "second"}));
            site.reply("/userinfo", status, json!({"sub": subject}));
            assert_eq!(site.status("/").await, expected, "{status} {at_login}");
        }
    }
}

#[tokio::test]
async fn a_route_with_more_scopes_logs_in_for_all_of_them() {
    let routes = [("/a", "email"), ("/b", "groups")]
        .map(|(uri, scope)| route(uri, &format!("scope: {scope}, session: {{{SECRET}}}")));
    let mut site = Site::of(&format!("routes: [{}]", routes.join(", ")));
    site.log_in("/a").await;
    let redirect = site.answer(get("/b", &[])).await;
    assert_eq!(parameters(&redirect)["scope"], "openid groups email");
    site.finish(&redirect, |claims| signed(&claims)).await;
    assert_eq!([site.status("/a").await, site.status("/b").await], ["allow", "allow"]);
}

#[tokio::test]
async fn an_id_token_verifies_only_its_own_email() {
    for (userinfo, status) in [
        (json!({"email": "own@example.com"}), "allow"),
        (json!({"email": "boss@example.com"}), "403"),
        (json!({"email": "boss@example.com", "email_verified": true}), "allow"),
    ] {
        let mut site = Site::of(&format!(
            "routes: [{}]\nconsumers: [{{username: own@example.com}}, {{username: boss@example.com}}]",
            route("/*", &format!("consumer_claim: email, session: {{{SECRET}}}"))
        ));
        site.reply("/userinfo", 200, changed(json!({"sub": "user"}), &userinfo));
        let own = json!({"email": "own@example.com", "email_verified": true});
        let redirect = site.answer(get("/", &[])).await;
        site.finish(&redirect, |claims| signed(&changed(claims, &own))).await;
        assert_eq!(site.status("/").await, status, "{userinfo}");
    }
}

#[tokio::test]
async fn cognitos_texts_become_booleans() {
    let mut site = Site::of(&format!(
        "policy: allow.request if [claims.email_verified, claims.phone_number_verified, claims.staff, claims.motto] == [false, true, false, \"false\"]\n\
         routes: [{{uri: /*, plugins: {{ezoidc: {{identity: openid-connect}}, openid-connect: {{{CLIENT}, session: {{{SECRET}}},\n\
         \x20 claim_schema: {{properties: {{user: {{properties: {{email_verified: {{const: false}}}}}}}}}}}}}}}}]"
    ));
    let texts = json!({"sub": "user", "email_verified": "false", "phone_number_verified": "true", "staff": "false", "motto": "false"});
    site.reply("/userinfo", 200, texts);
    let redirect = site.answer(get("/", &[])).await;
    let flags = json!({"email_verified": false, "staff": false});
    site.finish(&redirect, |claims| signed(&changed(claims, &flags))).await;
    assert_eq!(site.status("/").await, "allow");
}

#[tokio::test]
async fn no_plugin_of_another_route_sees_the_session() {
    let rego = json!(
        "package envoy.authz\nallow := input.attributes.request.http.headers.cookie == \"a=1\""
    );
    let mut site = Site::of(&format!(
        "routes: [{}, {{uri: /other, plugins: {{opa: {{input: envoy, policy: envoy/authz/allow, rego: {rego}}}}}}}]",
        route("/own", &format!("session: {{{SECRET}}}"))
    ));
    site.log_in("/own").await;
    site.cookies.insert("a".to_owned(), "1".to_owned());
    assert_eq!(site.status("/other").await, "allow");
}

#[tokio::test]
async fn a_route_that_sets_cookies_drops_the_clients_beside_a_session() {
    let mut site = Site::of(&format!(
        "policy: allow.request\nvariables: {{jar: {{value: {{string: a=2}}, header: cookie}}}}\n\
         routes: [{{uri: /*, plugins: {{ezoidc: {{identity: openid-connect}}, openid-connect: {{{CLIENT}, session: {{{SECRET}}}}}}}}}]"
    ));
    site.log_in("/").await;
    site.cookies.insert("a".to_owned(), "1".to_owned());
    let allowed = describe(site.send(get("/", &[])).await);
    assert_eq!(allowed["remove"], json!(["authorization", "cookie"]));
}

/// Every release must still decrypt these stored cookies.
#[tokio::test]
async fn cookies_of_format_version_1_open() {
    let stored: Json = serde_json::from_str(include_str!("format-1.json")).unwrap();
    let holding = |kind: &str| Site {
        cookies: serde_json::from_value(stored[kind].clone()).unwrap(),
        ..Site::new("", "")
    };
    // The session was last used at 800 seconds.
    let mut site = holding("session");
    site.wait(1600);
    let allowed = describe(site.send(get("/", &[])).await);
    assert_eq!(allowed["set"]["x-access-token"], "first");
    assert_eq!(allowed["set"]["x-userinfo"], "eyJncm91cHMiOlsib3BzIl0sInN1YiI6InVzZXIifQ==");

    let redirect = Refusal::custom(http::StatusCode::FOUND, Reason::LoginRequired, "")
        .header("location", stored["redirect"].as_str().unwrap());
    let answer = holding("login").finish(&redirect, |claims| signed(&claims)).await;
    assert_eq!(
        (header(&answer, "location"), answer.cause()),
        ("/page", "openid-connect: logged in")
    );
}
