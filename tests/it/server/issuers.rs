//! Finding and following issuers' keys.

use super::*;
use crate::support::peers::{AUDIENCE, Discovery};
use crate::support::process::eventually;
use crate::support::server::FREE_PORTS;
use crate::support::signer::Signer;

#[tokio::test]
async fn keys_are_found_in_each_way_while_one_issuer_is_down() {
    let mut issuers = Vec::new();
    for path in ["/", "/realms/ci", "/tenant/v2.0/", "/no-discovery", "/inline", "/down"] {
        issuers.push(Issuer::start(path).await);
    }
    let [slash, path, both, direct, inline, down] = issuers.as_slice() else { panic!() };
    inline.publish(None);
    down.publish(None);
    let listed = json!({
        "slash": {"issuer": slash.url}, "path": {"issuer": path.url}, "both": {"issuer": both.url}, "down": {"issuer": down.url},
        "direct": {"issuer": "not a URL", "jwks_uri": direct.url.replace("no-discovery", "keys")},
        "inline": {"issuer": inline.url, "jwks": json!({"keys": [inline.signer.jwk()]}).to_string()},
    });
    let server = Server::start(&format!("policy: |\n  allow.read(_) if subject\n  define.by.value := issuer\naudience: '*'\nissuers: {listed}")).await;
    for (issuer, name) in [(slash, "slash"), (path, "path"), (both, "both"), (inline, "inline")] {
        assert_eq!(
            server.rest(&issuer.token(&json!({"aud": "anyone"}))).await,
            json!({"by": name})
        );
    }
    assert_eq!(
        server.rest(&direct.token(&json!({"iss": "not a URL"}))).await,
        json!({"by": "direct"})
    );
    assert_eq!(server.rest(&slash.token(&json!({"iss": path.url}))).await, "invalid:kid");

    let token = down.token(&json!({}));
    assert_eq!(server.rest(&token).await, "unavailable:keys");
    assert_eq!(
        server.process.nth_logged("cannot fetch signing keys", 1).await["error"],
        "discovery: the reply has status 503"
    );
    down.publish(Some(&[&down.signer]));
    assert!(
        eventually(async || (server.rest(&token).await == json!({"by": "down"})).then_some(()))
            .await
            .is_some()
    );
}

#[tokio::test]
async fn rotation_outage_and_withdrawal() {
    let issuer = Issuer::start("").await;
    let config = format!(
        "{MAIN}audience: {AUDIENCE}\nissuers: {{ci: {{issuer: '{}', refresh_interval: 1s}}}}",
        issuer.url
    );
    let server = Server::start(&config).await;
    let second = Signer::new("RS256", "second");
    let (old, new) = (issuer.token(&json!({})), second.token(&issuer.claims(&json!({}))));
    assert_eq!(server.rest(&old).await, region_only());
    issuer.publish(Some(&[&issuer.signer, &second]));
    assert_eq!(server.rest(&new).await, region_only());

    // The keys outlive both the outage and a reload during it.
    issuer.publish(None);
    assert_eq!(server.process.nth_logged("cannot fetch signing keys", 1).await["kept"], 2);
    server.process.signal("HUP");
    server.process.nth_logged("reloaded the configuration", 1).await;
    assert_eq!(server.rest(&old).await, region_only());

    issuer.publish(Some(&[&second]));
    assert_eq!(server.process.nth_logged("loaded signing keys", 3).await["keys"], 1);
    assert_eq!(server.rest(&old).await, "invalid:kid");
    assert_eq!(server.rest(&new).await, region_only());
}

#[tokio::test]
async fn keys_are_followed_while_discovery_is_down() {
    for fault in [Discovery::Failing, Discovery::Hanging] {
        let issuer = Issuer::start("").await;
        let config = |interval| {
            let issuers = json!({"ci": {"issuer": issuer.url, "refresh_interval": interval}});
            format!("{MAIN}audience: {AUDIENCE}\nissuers: {issuers}\n")
        };
        let server = Server::start(&config("1h")).await;
        let second = Signer::new("ES256", "second");
        let (old, new) = (issuer.token(&json!({})), second.token(&issuer.claims(&json!({}))));
        assert_eq!(server.rest(&old).await, region_only());

        issuer.set_discovery(fault);
        std::fs::write(server.path("config.yaml"), config("1s") + FREE_PORTS).unwrap();
        server.process.nth_logged("reloaded the configuration", 1).await;
        issuer.publish(Some(&[&second]));
        server.process.nth_logged("loaded signing keys", 2).await;
        assert_eq!(server.rest(&old).await, "invalid:kid");
        assert_eq!(server.rest(&new).await, region_only());
    }
}
