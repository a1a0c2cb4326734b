//! `ezauthz run`: the program's environment, and the lines that `run` prints beside the program's.

use crate::leaks::rig::Rig;
use crate::leaks::services::Mood;
use serde_json::json;

#[tokio::test]
#[ignore = "needs curl: run scripts/test"]
async fn a_program_gets_only_what_it_may_read() {
    let mut rig = Rig::start("run.yaml").await;
    let bearer = rig.bearer("token", &json!({}));
    let token = bearer.trim_start_matches("Bearer ");
    std::fs::write(rig.server.path("token"), token).unwrap();
    let host = format!("http://{}", rig.server.public);
    let inherited = [
        ("EZOIDC_HOST", &*host),
        ("EZOIDC_TOKEN", token),
        ("COPY", &bearer),
        ("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "hush!runner-token!"),
        ("API_KEY", "hush!inherited-key!"),
        ("CURL_CA_BUNDLE", "tls.key"),
    ];
    let inherited = inherited.map(|(name, text)| (name.to_owned(), text.to_owned()));
    let of_the_server = std::mem::replace(&mut rig.environment, inherited.into());

    rig.services.set(Mood::Echoing(403));
    let script = r#"env; cat "$SSL_CERT_FILE"; echo "Bearer $(cat token)" > token; curl -sS https://api.example.com"#;
    let (_, text) = rig.run("run", &["run", "-t", "token", "--", "sh", "-c", script]).await;
    assert!(
        text.contains("the proxy refused") && text.contains("last token stays in use"),
        "{text}"
    );
    rig.assert_holds(&rig.services.heard(), "token");

    rig.environment = of_the_server;
    rig.assert_shows_only(&[("readable", &["run"])]).await;
}
