//! A service that fails once, and then answers.

use super::*;
use crate::secrets::fakes::{self, CLIENT_SECRET, CLOUDFLARE_TOKEN};
use crate::secrets::minting::calling;
use crate::support::recorder::{Recorder, json_reply};
use crate::support::vault::{ROOT_TOKEN, Vault};

const PASSING: [u16; 6] = [412, 429, 500, 502, 503, 504];

/// In front of `url`. It refuses every other call, with each of [`PASSING`] in turn.
async fn flaky(url: &str) -> Recorder {
    let url = url.to_owned();
    Recorder::start(move |seen| {
        let url = url.clone();
        async move {
            match seen.number % 2 {
                0 => json_reply(PASSING[seen.number / 2 % PASSING.len()], &json!({})),
                _ => seen.forward(&url).await,
            }
        }
    })
    .await
}

#[tokio::test]
async fn each_minting_service_may_fail_once() {
    let services =
        [fakes::github(3600).await, fakes::cloudflare().await, fakes::token_endpoint().await];
    let [github, cloudflare, oauth] = [
        flaky(&services[0].url).await,
        flaky(&services[1].url).await,
        flaky(&services[2].url).await,
    ];
    let base = format!("{}/client/v4", cloudflare.url);
    let environment = [("GITHUB_API_URL", &*github.url), ("CLOUDFLARE_BASE_URL", &base)];
    for (function, options) in [
        (
            "github_app_installation_token",
            json!({"app_id": 4242, "installation_id": 777, "private_key": fakes::app_key()}),
        ),
        (
            "cloudflare_r2_temporary_credentials",
            json!({"token": CLOUDFLARE_TOKEN, "account_id": "0123456789abcdef0123456789abcdef", "bucket": "b", "parentAccessKeyId": "p"}),
        ),
        (
            "oauth2_client_credentials",
            json!({"token_url": oauth.url, "client_id": "the:client", "client_secret": CLIENT_SECRET}),
        ),
    ] {
        let rig = Rig::start(&calling(function), &[], &environment).await;
        for status in PASSING {
            assert_ne!(rig.call(&options, &json!({})).await, Value::Null, "{function} {status}");
        }
        let metrics =
            http().get(format!("http://{}/metrics", rig.server.admin)).send().await.unwrap();
        assert!(metrics.text().await.unwrap().contains("ezauthz_provider_retries_total 6\n"));
    }

    let rig = Rig::start(&calling("oauth2_token_exchange"), &[], &[]).await;
    let kind = "urn:ietf:params:oauth:token-type:refresh_token";
    let options = json!({"token_url": oauth.url, "subject_token": "s", "subject_token_type": kind});
    assert_eq!((rig.call(&options, &json!({})).await, oauth.seen().len()), (Value::Null, 13));
}

#[tokio::test]
async fn a_wait_beyond_the_deadline_is_not_begun() {
    let github = Recorder::start(async |_| {
        let refusal = json_reply(403, &json!({"message": "secondary rate limit"}));
        axum::response::IntoResponse::into_response(([("retry-after", "60")], refusal))
    })
    .await;
    let rig = Rig::before_github(&github).await;
    let options = json!({"app_id": 4242, "installation_id": 777, "private_key": fakes::app_key()});
    assert_eq!((rig.call(&options, &json!({})).await, github.seen().len()), (Value::Null, 1));
    rig.logs("GitHub answered 403: secondary rate limit").await;
}

#[tokio::test]
#[ignore = "needs Vault: run scripts/test"]
async fn vault_may_fail_once() {
    let vault = Vault::start().await;
    vault.write("team/kv/app", &json!({"word": "stored"})).await;
    let tap = flaky(&vault.url).await;
    let config =
        "policy: allow.read(_) if subject\nvariables: {a: {value: {vault: team/kv/app#word}}}";
    let rig =
        Rig::start(config, &[], &[("VAULT_ADDR", &tap.url), ("VAULT_TOKEN", ROOT_TOKEN)]).await;
    for status in PASSING {
        assert_eq!(rig.variables(&json!({})).await, json!({"a": "stored"}), "{status}");
    }
}
