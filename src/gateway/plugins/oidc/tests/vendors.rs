//! Tests of logins at well-known providers, with the settings that the manual gives.

use super::fake::{ANY_TENANT, Fake, Kind, TENANT};
use super::*;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

const PAGE: &str = include_str!("../../../../../docs/guides/identity-providers.md");

impl Site {
    /// The manual's route for `kind`, or else Okta's, with further settings.
    fn at(kind: Kind, settings: &Json) -> Self {
        let block = PAGE.split("```yaml\n").nth(2).unwrap().split("```").next().unwrap();
        let name = format!("{kind:?}").to_lowercase();
        let host = format!("{}.example.com", if block.contains(&name) { &name } else { "okta" });
        let more =
            settings.as_object().unwrap().iter().map(|(key, value)| format!("  {key}: {value}\n"));
        let config = block
            .replace("$env://", "the value of ")
            .replace(&format!("host: {host}"), "host: api.example")
            .replace("x-site: &site\n", &format!("x-site: &site\n{}", more.collect::<String>()));
        let site = Self::of(&config);
        *site.lab.0.lock().unwrap() = Script { fake: Some(Fake::new(kind)), ..Script::default() };
        site
    }

    fn fake<T>(&self, read: impl FnOnce(&mut Fake) -> T) -> T {
        read(self.lab.0.lock().unwrap().fake.as_mut().unwrap())
    }

    /// Follows the redirects to the provider and back, and gives the callback's last answer.
    async fn go_through(&mut self, mut answer: Refusal) -> Refusal {
        for _ in 0..3 {
            if header(&answer, "location").contains("/authorize?") {
                let query = self.fake(|fake| fake.authorize(parameters(&answer)));
                answer = self.answer(get(&format!("/callback?{query}"), &[])).await;
            }
        }
        answer
    }

    async fn enter(&mut self, target: &str) -> Refusal {
        let redirect = self.answer(get(target, &[])).await;
        self.go_through(redirect).await
    }

    /// Keeps the session in use until its tokens have expired.
    async fn outlive_tokens(&mut self) {
        for _ in 0..4 {
            self.wait(800);
            assert_eq!(self.status("/").await, "allow");
        }
        self.wait(800);
    }
}

fn pem(label: &str, der: &[u8]) -> String {
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", STANDARD.encode(der))
}

/// An RSA key in PEM, and a certificate for it.
fn client_key() -> (String, Vec<u8>) {
    let key = pem("PRIVATE KEY", &Signer::new("RS256", "").pkcs8());
    let pair = rcgen::KeyPair::from_pem(&key).unwrap();
    (key, rcgen::CertificateParams::default().self_signed(&pair).unwrap().der().to_vec())
}

#[tokio::test]
async fn each_provider_logs_in_refreshes_and_logs_out() {
    use Kind::*;
    for kind in [Entra, B2c, Adfs, Okta, Cognito, Google, Keycloak] {
        let scopes = if kind == B2c { "openid" } else { "email profile" };
        let mut site = Site::at(kind, &json!({"required_scopes": scopes}));
        let answer = site.enter("/a?b").await;
        assert_eq!(header(&answer, "location"), "/a?b", "{kind:?}: {}", answer.cause());
        site.outlive_tokens().await;
        let set = describe(site.send(get("/", &[])).await)["set"].clone();
        assert_eq!(site.fake(|fake| fake.refreshes), 1, "{kind:?}");
        assert_eq!(set["x-access-token"], json!((kind != B2c).then_some("access")), "{kind:?}");
        assert!(set["x-id-token"].is_string());

        let logout = site.answer(get("/logout", &[])).await;
        assert!(
            kind == Google || site.fake(|it| it.takes_logout(&parameters(&logout))),
            "{kind:?}"
        );
        let again = site.answer(get("/logout", &[])).await;
        let is_at_provider = header(&again, "location").contains("/end?");
        assert_eq!(is_at_provider, kind == Cognito, "{kind:?}");
    }
}

#[tokio::test]
async fn the_manuals_google_route_admits_one_domain() {
    for (domain, status) in
        [(json!("example.com"), "allow"), (json!("evil.example"), "401"), (Json::Null, "401")]
    {
        let mut site = Site::at(Kind::Google, &json!({}));
        site.fake(|fake| fake.claims = json!({"hd": domain}));
        site.enter("/").await;
        assert_eq!(site.status("/").await, status);
    }
}

#[tokio::test]
async fn a_multi_tenant_issuer_stands_for_the_tokens_own_tenant() {
    let (own, other) =
        (ANY_TENANT.replace("{tenantid}", TENANT), ANY_TENANT.replace("{tenantid}", "b"));
    for (listed, changes, status) in [
        (None, json!({}), 302),
        (None, json!({"tid": "b"}), 502),
        (None, json!({"tid": null}), 502),
        (None, json!({"iss": ANY_TENANT, "tid": "{tenantid}"}), 502),
        (None, json!({"iss": ANY_TENANT.replace("{tenantid}", "a/b"), "tid": "a/b"}), 502),
        (Some(&*own), json!({}), 302),
        (Some(&other), json!({}), 502),
        (Some(ANY_TENANT), json!({}), 302),
    ] {
        let narrowed =
            listed.map(|it| json!({"claim_validator": {"issuer": {"valid_issuers": [it]}}}));
        let mut site = Site::at(Kind::Entra, &narrowed.unwrap_or(json!({})));
        site.fake(|fake| (fake.issuer, fake.claims) = (ANY_TENANT.to_owned(), changes.clone()));
        assert_eq!(site.enter("/").await.status, status, "{listed:?} {changes}");
    }
    let open =
        route("/*", "bearer_only: true, use_jwks: true").replace("example/", "example/common/");
    let found = load_files(&[("config.yaml", format!("routes: [{open}]").as_bytes())]).1;
    assert!(found.contains("lets in every tenant"), "{found}");
}

#[tokio::test]
async fn entra_finds_the_clients_key_by_its_certificate() {
    let (key, der) = client_key();
    let certificate = pem("CERTIFICATE", &der);
    for (settings, status) in [
        (json!({"client_rsa_private_key": key}), 502),
        (json!({"client_rsa_private_key": key, "client_rsa_certificate": certificate}), 302),
        (json!({"client_rsa_private_key": format!("{key}{certificate}")}), 302),
    ] {
        let settings = changed(settings, &json!({"token_endpoint_auth_method": "private_key_jwt"}));
        let mut site = Site::at(Kind::Entra, &settings);
        site.fake(|fake| fake.certificate.clone_from(&der));
        assert_eq!(site.enter("/").await.status, status);
    }
    let other = json!(pem("PRIVATE KEY", &Signer::new("ES256", "").pkcs8()));
    let settings = format!(
        "session: {{{SECRET}}}, token_endpoint_auth_method: private_key_jwt, client_rsa_private_key: {other}, client_rsa_certificate: {}",
        json!(certificate)
    );
    let found =
        load_files(&[("config.yaml", format!("routes: [{}]", route("/*", &settings)).as_bytes())])
            .1;
    assert!(found.contains("holds no certificate for"), "{found}");
}

#[tokio::test]
async fn a_revocation_has_the_audience_that_the_provider_wants() {
    let settings = json!({"token_endpoint_auth_method": "private_key_jwt", "client_rsa_private_key": client_key().0});
    for kind in [Kind::Keycloak, Kind::Okta] {
        let mut site = Site::at(kind, &settings);
        site.enter("/").await;
        site.answer(get("/logout", &[])).await;
        assert_eq!(site.fake(|fake| fake.revoked.clone()), ["refresh", "access"], "{kind:?}");
    }
}

#[tokio::test]
async fn a_login_that_expired_at_keycloak_starts_again_once() {
    let expired = |redirect: &Refusal| {
        let state = &parameters(redirect)["state"];
        get(
            &format!(
                "/callback?error=temporarily_unavailable&error_description=authentication_expired&state={state}"
            ),
            &[],
        )
    };
    let mut site = Site::at(Kind::Keycloak, &json!({}));
    let first = site.answer(get("/tab?a", &[])).await;
    let second = site.answer(expired(&first)).await;
    assert_eq!(header(&site.go_through(second).await, "location"), "/tab?a");

    site.cookies.clear();
    let first = site.answer(get("/tab?a", &[])).await;
    let second = site.answer(expired(&first)).await;
    assert_eq!(site.answer(expired(&second)).await.status, 503);
    // By now the browser has dropped the login's cookie.
    assert_eq!(header(&site.answer(expired(&first)).await, "location"), "/tab?a");
}

#[tokio::test]
async fn a_login_is_repeated_without_a_refused_offline_access() {
    let mut site = Site::at(Kind::Okta, &json!({}));
    site.fake(|fake| *fake = Fake::new(Kind::Cognito));
    assert_eq!(header(&site.enter("/a").await, "location"), "/a");
    assert_eq!(site.status("/a").await, "allow");

    let mut site = Site::new("scope: offline_access groups,", "");
    let mut answer = site.answer(get("/", &[])).await;
    for status in [302, 403] {
        let callback =
            format!("/callback?error=invalid_scope&state={}", parameters(&answer)["state"]);
        answer = site.answer(get(&callback, &[])).await;
        assert_eq!(answer.status, status);
    }
}

#[tokio::test]
async fn a_long_hint_is_posted_and_the_endpoint_can_be_given() {
    let mut site = Site::at(Kind::Okta, &json!({}));
    site.fake(|fake| fake.claims = json!({"groups": vec!["<one of many>"; 400]}));
    site.enter("/").await;
    let page = site.answer(get("/logout", &[])).await;
    assert_eq!(page.status, 200);
    for part in [
        r#"<form method="post" action="https://acme.okta.com/end">"#,
        r#"name="id_token_hint" value="ey"#,
    ] {
        assert!(page.body.contains(part), "{}", page.body);
    }

    for (id, status) in [("ID.as-at-okta", 200), ("another", 302)] {
        let mut site = Site::at(Kind::Keycloak, &json!({}));
        site.fake(|fake| fake.claims = json!({"jti": id, "groups": vec!["<one of many>"; 400]}));
        site.enter("/").await;
        assert_eq!(site.answer(get("/logout", &[])).await.status, status);
    }

    let endpoint = "https://auth.example/logout?logout_uri=https%3A%2F%2Fapi.example%2Fgoodbye";
    let mut site = Site::at(Kind::Keycloak, &json!({"end_session_endpoint": endpoint}));
    site.enter("/").await;
    let logout = site.answer(get("/logout", &[])).await;
    assert_eq!(header(&logout, "location"), format!("{endpoint}&client_id=site"));
}

#[tokio::test]
async fn a_long_link_survives_the_login() {
    let mut random = fastrand::Rng::with_seed(1);
    for bytes in [1900, 2100, 3500, 5200] {
        let link =
            format!("/d?q={}", (0..bytes).map(|_| random.alphanumeric()).collect::<String>());
        let mut site = Site::new("", "");
        for _ in 0..3 {
            site.answer(get(&link, &[])).await;
        }
        let sizes = || site.cookies.iter().map(|(name, value)| name.len() + value.len() + 3);
        assert!(sizes().all(|size| size < 4096) && sizes().sum::<usize>() < 7000);
        site.cookies.clear();
        assert_eq!(header(&site.log_in(&link).await, "location"), link);
        assert_eq!(site.cookies.keys().collect::<Vec<_>>(), ["session"]);
    }
}

#[tokio::test]
async fn a_second_long_link_costs_the_first_tab_only_its_query() {
    let (mut site, mut random) = (Site::new("", ""), fastrand::Rng::with_seed(1));
    let mut query = || (0..3000).map(|_| random.alphanumeric()).collect::<String>();
    let links = ["/first", "/second"].map(|path| format!("{path}?q={}", query()));
    let first = site.answer(get(&links[0], &[])).await;
    let second = site.answer(get(&links[1], &[])).await;
    for (redirect, want) in [(first, "/first"), (second, &links[1])] {
        assert_eq!(
            header(&site.finish(&redirect, |claims| signed(&claims)).await, "location"),
            want
        );
    }
}
