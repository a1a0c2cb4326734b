//! Tests of the login redirect and its callback.

use super::*;
use crate::token::tests::signer::encode;

#[tokio::test]
async fn an_id_token_must_be_for_this_login() {
    for (changes, words) in [
        (json!({"aud": ["other", "site"]}), "logged in"),
        (json!({"iss": "https://other.example"}), "is from"),
        (json!({"iss": null}), "is from"),
        (json!({"aud": "other"}), "another client"),
        (json!({"aud": ["other", "site"], "azp": "other"}), "another client"),
        (json!({"sub": ""}), "no `sub`"),
        (json!({"exp": START - 121}), "expired"),
        (json!({"exp": null}), "expiry"),
        (json!({"iat": START - 300}), "logged in"),
        (json!({"iat": START + 200}), "in the future"),
        (json!({"iat": null}), "no `iat`"),
        (json!({"nonce": "another"}), "nonce"),
        (json!({"nonce": null}), "nonce"),
    ] {
        let mut site = Site::new("", "");
        let redirect = site.answer(get("/", &[])).await;
        let answer = site.finish(&redirect, |claims| signed(&changed(claims, &changes))).await;
        assert!(answer.cause().contains(words), "{changes}: {}", answer.cause());
        assert_eq!(site.status("/").await, if words == "logged in" { "allow" } else { "302" });
    }
}

#[tokio::test]
async fn a_login_must_be_as_strong_and_recent_as_was_asked() {
    for (switch, changes, status) in [
        ("", json!({}), 302),
        ("", json!({"acr": "pwd"}), 502),
        ("", json!({"acr": null}), 502),
        ("require_acr: false,", json!({"acr": null}), 302),
        ("", json!({"auth_time": START - 181}), 502),
        ("", json!({"auth_time": null}), 502),
    ] {
        let settings =
            format!("{switch} authorization_params: {{acr_values: key mfa, max_age: 60}},");
        let (mut site, good) =
            (Site::new(&settings, ""), json!({"acr": "mfa", "auth_time": START - 180}));
        let redirect = site.answer(get("/", &[])).await;
        // The time that the user takes at the provider does not count.
        site.wait(600);
        let sign = |claims| signed(&changed(changed(claims, &good), &changes));
        assert_eq!(site.finish(&redirect, sign).await.status, status, "{changes}");
    }
}

#[tokio::test]
async fn an_id_token_that_cannot_be_verified_needs_a_switch() {
    for (algorithm, settings, status) in [
        ("none", "", 502),
        ("nOnE", "accept_unsupported_alg: true,", 502),
        ("none", "accept_none_alg: true,", 302),
        ("ES256K", "", 502),
        ("ES256K", "accept_unsupported_alg: true,", 302),
        ("HS256", "client_secret: ours, accept_unsupported_alg: true,", 502),
        ("HS256", "", 502),
        ("ES256", "token_signing_alg_values_expected: RS256,", 502),
    ] {
        let mut site = Site::new(settings, "");
        let redirect = site.answer(get("/", &[])).await;
        let head = encode(json!({"alg": algorithm}).to_string());
        let answer = site
            .finish(&redirect, |claims| format!("{head}.{}.AAAA", encode(claims.to_string())))
            .await;
        assert_eq!(answer.status, status, "{algorithm} {settings}: {}", answer.cause());
    }
}

#[tokio::test]
async fn the_way_back_stays_on_the_site() {
    let base = url::Url::parse("https://api.example/callback").unwrap();
    let long = format!("/long?{}", "q".repeat(20_000));
    for (target, expected) in [
        ("/a?b=c&d=%2F", "/a?b=c&d=%2F"),
        ("//evil.example/a", "/evil.example/a"),
        ("///evil.example", "/evil.example"),
        ("/a?next=//evil.example\\\"><b>", "/a?next=//evil.example%5C%22%3E%3Cb%3E"),
        ("/\t/evil.example", "/%09/evil.example"),
        ("/@evil.example", "/@evil.example"),
        ("/https://evil.example", "/https://evil.example"),
        (&long, "/long"),
    ] {
        let answer = Site::new("", "").log_in(target).await;
        assert_eq!(header(&answer, "location"), expected);
        assert_eq!(base.join(expected).unwrap().host_str(), Some("api.example"));
    }
    for target in ["/\\evil.example", "https://evil.example/"] {
        assert_eq!(Site::new("", "").status(target).await, "400", "{target}");
    }
}

#[tokio::test]
async fn the_way_back_names_a_host_only_within_the_cookies_domain() {
    for (host, expected) in [
        ("app.api.example", "https://app.api.example/a"),
        ("evilapi.example", "/a"),
        ("api.example.evil.example", "/a"),
    ] {
        let mut site = Site::new("", "cookie_domain: .api.example");
        let redirect = site.answer(Incoming { authority: host.into(), ..get("/a", &[]) }).await;
        let answer = site.finish(&redirect, |claims| signed(&claims)).await;
        assert_eq!(header(&answer, "location"), expected);
    }
}

#[tokio::test]
async fn cookies_are_secure_on_https() {
    for (scheme, forwarded, session, attributes) in [
        ("https", "https", "", "Secure; HttpOnly; SameSite=Lax"),
        ("http", "https, http", "", "Secure; HttpOnly; SameSite=Lax"),
        ("http", "http", "", "HttpOnly; SameSite=Lax"),
        ("https", "https", "cookie_secure: false", "HttpOnly; SameSite=Lax"),
        ("http", "http", "cookie_same_site: none", "Secure; HttpOnly; SameSite=None"),
    ] {
        let incoming =
            Incoming { scheme: scheme.into(), ..get("/", &[("x-forwarded-proto", forwarded)]) };
        let redirect = Site::new("", session).answer(incoming).await;
        let cookie = header(&redirect, "set-cookie");
        assert!(cookie.ends_with(&format!("; Path=/; Max-Age=3600; {attributes}")), "{cookie}");
    }
}

#[tokio::test]
async fn pkce_and_the_nonce_are_on_unless_switched_off() {
    let off = "client_secret: s, use_pkce: false, use_nonce: false, authorization_params: {ui_locales: fr},";
    for (settings, names) in [
        (
            "",
            "client_id code_challenge code_challenge_method nonce redirect_uri response_type scope state",
        ),
        (off, "client_id redirect_uri response_type scope state ui_locales"),
    ] {
        let asked = parameters(&Site::new(settings, "").answer(get("/", &[])).await);
        assert_eq!(asked.keys().cloned().collect::<Vec<_>>().join(" "), names);
        assert_eq!(asked["redirect_uri"], "https://API.example:8443/callback");
    }
}

#[tokio::test]
async fn a_login_lasts_an_hour_and_quotes_the_provider_as_text() {
    let mut site = Site::new("", "");
    let redirect = site.answer(get("/page", &[])).await;
    site.wait(3600);
    assert_eq!(site.finish(&redirect, |claims| signed(&claims)).await.status, 400);

    let state = &parameters(&site.answer(get("/page", &[])).await)["state"];
    let target = format!("/callback?error=%22a&error_description=%3Cscript%3E%0A&state={state}");
    let page = site.answer(get(&target, &[])).await;
    assert_eq!(page.status, 403);
    assert!(page.body.contains("&quot;a (&lt;script&gt;") && !page.cause().contains('\n'));
}

#[tokio::test]
async fn the_providers_error_does_not_carry_our_secret_into_the_log() {
    let mut site = Site::new("client_secret: the-clients-secret,", "");
    let state = &parameters(&site.answer(get("/", &[])).await)["state"];
    let error = json!({"error": "invalid_client", "error_description": "not the-clients-secret"});
    site.reply("/token", 401, error);
    let page = site.answer(get(&format!("/callback?code=the-code&state={state}"), &[])).await;
    assert!(page.cause().contains("invalid_client not") && !page.cause().contains("the-clients"));
}

#[tokio::test]
async fn the_callback_and_logout_reach_a_route_with_one_path() {
    for callback in ["", "redirect_uri: 'https://api.example/oidc/back',"] {
        let guarded = route("/exact", &format!("{callback} session: {{{SECRET}}}"));
        for others in ["", ", {uri: /*, plugins: {}}"] {
            let mut site = Site::of(&format!("routes: [{guarded}{others}]"));
            assert_eq!(header(&site.log_in("/exact").await, "location"), "/exact");
            assert_eq!(site.status("/exact").await, "allow");
            // The session opens no path outside its route.
            for path in ["/oidc/back", "/exact/.apisix/redirect"] {
                assert_eq!(
                    site.status(path).await,
                    if others.is_empty() { "404" } else { "allow" }
                );
            }
            assert!(site.answer(get("/logout", &[])).await.body.contains("Logged out"));
            assert_eq!(site.status("/exact").await, "302");
        }
    }
}

#[tokio::test]
async fn a_stranger_is_refused_or_passes_as_nobody() {
    let forged = || get("/", &[("x-userinfo", "forged")]);
    let refusal = Site::new("unauth_action: deny,", "").answer(forged()).await;
    assert_eq!(header(&refusal, "www-authenticate"), "Bearer realm=\"apisix\"");
    assert_eq!(
        brief(Site::new("unauth_action: pass,", "").send(forged()).await),
        "allow -x-userinfo"
    );
    let mut site =
        Site::new("unauth_action: pass, access_token_in_authorization_header: true,", "");
    let forged = get("/", &[("authorization", "Bearer forged"), ("x.userinfo", "forged")]);
    assert_eq!(describe(site.send(forged).await)["remove"], json!(["authorization", "x.userinfo"]));
}
