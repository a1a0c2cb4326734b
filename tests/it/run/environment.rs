//! What the program finds in its environment, and in the CA bundle.

use super::program::Ran;
use super::stand_in::{StandIn, TOKEN};
use crate::support::peers::Issuer;
use crate::support::pki::Authority;
use crate::support::server::{Server, folder};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde_json::json;

#[tokio::test]
async fn nothing_inherited_leads_around_the_proxy() {
    let stand_in = StandIn::start().await;
    let rivals = ["ALL_PROXY", "Https_Proxy", "grpc_proxy", "no_grpc_proxy", "NPM_CONFIG_PROXY"];
    let mut command = stand_in.run(&["--no-proxy", ".svc, db.test", "--", "env"]);
    command.envs(rivals.map(|name| (name, "http://127.0.0.1:1")));
    command.envs([("NO_PROXY", "*"), ("https_proxy", "http://127.0.0.1:1"), ("EDITOR", "ed")]);
    command.env("GIT_CONFIG_PARAMETERS", "'user.name=Ana'");
    let found = Ran::of(&mut command).await.environment();
    for name in rivals {
        assert_eq!(found.get(name), None, "{name}");
    }
    assert!(found["HTTPS_PROXY"].starts_with("http://ezauthz:"));
    for name in ["https_proxy", "HTTP_PROXY", "http_proxy"] {
        assert_eq!(found[name], found["HTTPS_PROXY"]);
    }
    assert_eq!([&found["NO_PROXY"], &found["no_proxy"]], ["localhost,::1,.svc,db.test"; 2]);
    assert_eq!([&found["EDITOR"], &found["REGION"]], ["ed", "north"]);
    assert!(found["GIT_CONFIG_PARAMETERS"].starts_with("'user.name=Ana' 'credential."));
}

#[tokio::test]
async fn no_variable_holds_the_token_or_leads_to_it() {
    let (stand_in, files) = (StandIn::start().await, folder(&[("token", "the-token-of-the-file")]));
    let path = files.path().join("token").display().to_string();
    let withheld = [
        ("EZOIDC_TOKEN", TOKEN),
        ("EZOIDC_TOKEN_PATH", &path),
        ("SAME_PATH", &path),
        ("COPY", TOKEN),
        ("HEADER", "Bearer the-token-of-the-file"),
        ("ACTIONS_ID_TOKEN_REQUEST_URL", "http://127.0.0.1:1/"),
        ("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "the-token-of-the-runner"),
        ("RUNNERS_COPY", "the-token-of-the-runner"),
    ];
    let mut command = stand_in.sh(r"env; tr '\0' '\n' < /proc/$$/environ");
    let found = Ran::of(command.envs(withheld)).await.environment();
    assert!(found.contains_key("PATH"));
    for (name, _) in withheld {
        assert_eq!(found.get(name), None, "{name}");
    }
}

#[tokio::test]
async fn placeholders_replace_inherited_keys() {
    let stand_in = StandIn::start().await;
    let names =
        ["OPENAI_API_KEY", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
    let values = async || {
        let mut command = stand_in.run(&["--require", "openai,OPENAI_API_KEY,region", "env"]);
        let found = Ran::of(command.envs(names.map(|name| (name, "real")))).await.environment();
        names.map(|name| found.get(name).map_or("unset".to_owned(), String::clone))
    };
    assert_eq!(values().await, ["ezauthz-placeholder", "real", "real", "real"]);
    let openai = json!({"name": "openai", "export": "OPENAI_API_KEY", "as": {"basic": "me"}});
    stand_in.set("placeholders", json!([openai, {"name": "s3", "as": "aws_sigv4"}]));
    assert_eq!(
        values().await,
        ["ezauthz-placeholder", "EZAUTHZPLACEHOLDER00", "ezauthz-placeholder", "unset"]
    );
    Ran::of(&mut stand_in.run(&["--require", "stripe", "env"])).await.refused("stripe");
}

#[tokio::test]
async fn an_export_cannot_take_a_name_that_run_needs() {
    let stand_in = StandIn::start().await;
    for (export, cause) in [("SSL_CERT_FILE", "`run` needs that name"), ("A=B", "cannot hold `=`")]
    {
        stand_in.set("placeholders", json!([{"name": "key", "export": export}]));
        Ran::of(&mut stand_in.run(&["env"])).await.refused(cause);
    }
    stand_in.reply.lock().unwrap()["variables"][0]["export"] = json!("https_proxy");
    Ran::of(&mut stand_in.run(&["env"])).await.refused("cannot export `region` as `https_proxy`");
}

#[tokio::test]
async fn the_bundle_adds_the_egress_ca_to_what_was_trusted() {
    let stand_in = StandIn::start().await;
    let (own, of_node) = (Authority::new(), Authority::new());
    let files = folder(&[
        ("own.pem", &(own.pem() + &own.issue("client.test").key)),
        ("node.pem", &format!("\u{feff}{}", of_node.pem().replace('\n', "\r\n"))),
    ]);
    let mut command = stand_in.sh(r#"cd /; sh -c 'cat "$REQUESTS_CA_BUNDLE"'"#);
    command.current_dir(&files).envs([
        ("SSL_CERT_FILE", "own.pem"),
        ("NODE_EXTRA_CA_CERTS", "node.pem"),
        ("AWS_CA_BUNDLE", "absent.pem"),
    ]);
    let ran = Ran::of(&mut command).await;
    assert!(ran.err.contains("will not trust the certificates in absent.pem"), "{ran:?}");
    let bundle = ran.ok();
    assert!(!bundle.contains("PRIVATE KEY"));
    let parse = |text: &str| -> Vec<CertificateDer<'static>> {
        CertificateDer::pem_slice_iter(text.as_bytes()).map(Result::unwrap).collect()
    };
    let public = std::fs::read_to_string("/etc/ssl/certs/ca-certificates.crt").unwrap_or_default();
    let expected = parse(&[stand_in.authority.pem(), own.pem(), of_node.pem(), public].concat());
    let found = parse(&bundle);
    assert!(expected.iter().all(|one| found.iter().filter(|it| *it == one).count() == 1));
}

#[tokio::test]
async fn a_server_without_the_proxy_is_named_as_the_cause() {
    let (stand_in, issuer) = (StandIn::start().await, Issuer::start("").await);
    let server =
        Server::start(&format!("{}policy: allow.read(_) if claims.sub", issuer.trusted())).await;
    let mut command = stand_in.run(&["--host", &format!("http://{}", server.public), "env"]);
    command.env("EZOIDC_TOKEN", issuer.token(&json!({})));
    Ran::of(&mut command).await.refused("add `envoy.egress` to its configuration");
}
