//! Cutting a caller off.

use super::*;
use crate::support::server::get_variables;

const POLICY: &str = "policy: |\n  allow.request if claims.sub\n  allow.read(\"db\") if claims.sub\nvariables: {db: a-password}\n";

/// Whether each API admits the token.
async fn admitted(node: &Node, token: &str) -> [bool; 4] {
    let headers = [
        ("x-forwarded-method", "GET"),
        ("x-forwarded-proto", "https"),
        ("x-forwarded-host", "a.example"),
        ("x-forwarded-uri", "/"),
        ("x-forwarded-for", "192.0.2.1"),
    ];
    let forwarded = http()
        .get(format!("http://{}/forward-auth/traefik;headers=authorization,x-ezoidc-*", node.authz))
        .bearer_auth(token);
    let forwarded =
        headers.iter().fold(forwarded, |request, (name, text)| request.header(*name, *text));
    [
        send(node, "/", token, "id").await == 200,
        forwarded.send().await.unwrap().status() == 200,
        node.rest(token).await != "invalid:revoked",
        get_variables(&node.public, token, None).await.is_ok(),
    ]
}

#[tokio::test]
async fn a_subject_is_refused_on_every_api_through_a_crash_and_a_renaming() {
    let (issuer, second) = (Issuer::start("").await, Issuer::start("").await);
    let config = format!("{POLICY}{}  other: {{issuer: '{}'}}\n", issuer.trusted(), second.url);
    let node = Node::start(&config, "").await;
    let claims = json!({"sub": "repo:a/b:ref:é%2F\"?"});
    let (token, subject) = (issuer.token(&claims), claims["sub"].as_str().unwrap());
    assert_eq!(admitted(&node, &token).await, [true; 4]);
    let (_, _, warnings) = ask(&[&node], OPERATOR, &format!("revoke --issuer ci {subject}")).await;
    assert_eq!((admitted(&node, &token).await, &*warnings), ([false; 4], ""));
    assert_eq!(admitted(&node, &second.token(&claims)).await, [true; 4]);
    assert_eq!(admitted(&node, &issuer.token(&json!({}))).await, [true; 4]);
    send(&node, "/", &token, "late").await;
    assert_has(
        &says(&node, "why late").await,
        &["401 invalid:revoked", "the operator key revoked"],
    );
    assert_eq!(node.process.nth_logged("revoked a caller", 1).await["subject"], subject);

    let files = node.kill().await;
    std::fs::write(
        files.path().join("config.yaml"),
        complete(&config.replace("  ci:", "  renamed:"), ""),
    )
    .unwrap();
    let node = Node::resume(files).await;
    assert_eq!(admitted(&node, &token).await, [false; 4]);
    assert_fails(&node, OPERATOR, &format!("revoke --lift --issuer other {subject}"), "no such")
        .await;
    says(&node, &format!("revoke --lift --issuer ci {subject}")).await;
    assert_eq!(admitted(&node, &token).await, [true; 4]);
    assert_eq!(says(&node, "revoke --list").await, "Nobody is revoked.\n");
}

#[tokio::test]
async fn one_token_is_refused_for_a_time() {
    let issuer = Issuer::start("").await;
    let node = Node::start(&format!("{POLICY}{}", issuer.trusted()), "").await;
    let [token, sibling] = [json!(17), json!("18")].map(|jti| issuer.token(&json!({"jti": jti})));
    says(&node, &format!("revoke --issuer {}/ --jti 17 --for 1h", issuer.url)).await;
    assert_eq!(
        [admitted(&node, &token).await, admitted(&node, &sibling).await],
        [[false; 4], [true; 4]]
    );
    let listed = json_of(&node, "revoke --list").await[0]["revocations"][0].clone();
    assert!(
        listed["issuer"] == "ci" && listed["until"].as_str() > listed["since"].as_str(),
        "{listed}"
    );

    says(&node, "revoke --issuer ci --jti 17 --for 1s").await;
    eventually(async || (admitted(&node, &token).await == [true; 4]).then_some(())).await.unwrap();
    assert_eq!(json_of(&node, "revoke --list").await[0]["revocations"], json!([]));
    let (_, _, warnings) = ask(&[&node], OPERATOR, "revoke --issuer ci jbo").await;
    assert_has(&warnings, &["no recent decision for that subject"]);
    node.shows("revocations 1").await;

    std::fs::write(node.path("token"), issuer.token(&json!({}))).unwrap();
    for (arguments, part) in [
        ("revoke --issuer cj job", "did you mean `ci`"),
        ("revoke --issuer https://other.example job", "there is no issuer"),
        ("revoke --issuer ci job --for soon", "such as `90m`"),
        ("revoke --issuer ci job --for 0s", "from 1s"),
        ("revoke --issuer ci ", "is empty"),
        ("revoke job", "--issuer"),
        ("revoke --token-file token", "has no `jti`"),
    ] {
        assert_fails(&node, OPERATOR, arguments, part).await;
    }
    let misspelt =
        node.send("POST /ezauthz/v1/revocations", r#"{"jti": "a", "isuer": "ci"}"#).await;
    assert_says(&misspelt, 400, "`issuer`");
}

#[tokio::test]
async fn it_covers_a_providers_token_a_consumers_token_and_a_certificate() {
    let issuer = Issuer::start("").await;
    let document =
        json!({"issuer": issuer.url, "jwks_uri": format!("{}/keys", issuer.url)}).to_string();
    let discovery =
        crate::support::peers::serve(axum::Router::new().fallback(async move || document)).await;
    let config = format!(
        "{POLICY}{}consumers:
  - {{username: guest}}
  - {{username: ana, plugins: {{jwt-auth: {{key: ana, secret: a-secret-that-is-long-enough-for-hs256}}}}}}
routes:
  - {{uri: /jwt, plugins: {{jwt-auth: {{anonymous_consumer: guest}}}}}}
  - {{uri: /mtls, plugins: {{ezoidc: {{identity: [mtls]}}}}}}
  - {{uri: /oidc, plugins: {{openid-connect: {{discovery: 'http://{discovery}/.well-known/openid-configuration', client_id: site, bearer_only: true, use_jwks: true}}}}}}\n",
        issuer.trusted());
    let node =
        Node::start(&config.replace("allow.request if claims.sub", "allow.request if subject"), "")
            .await;
    let key =
        jsonwebtoken::EncodingKey::from_secret(b"a-secret-that-is-long-enough-for-hs256").unwrap();
    let own =
        jsonwebtoken::encode(&<_>::default(), &json!({"key": "ana", "jti": "own"}), &key).unwrap();
    let of_provider = issuer.token(&json!({"aud": "site"}));
    let statuses = async || {
        let mut certified = request("/mtls", &[]);
        let source = certified.attributes.as_mut().unwrap().source.get_or_insert_default();
        source.principal = "spiffe://a/b".into();
        [
            send(&node, "/jwt", &own, "a").await,
            send(&node, "/oidc", &of_provider, "b").await,
            node.decide(certified).await,
        ]
    };
    for arguments in [
        format!("--jti {own}"),
        format!("--issuer ci {own}"),
        format!("--jti a --note token={own}"),
    ] {
        assert_fails(&node, KEY, &format!("revoke {arguments}"), "a whole token").await;
    }
    assert!(!node.process.output().contains(&own));
    assert_eq!(statuses().await, [200; 3]);
    for (arguments, expected) in [
        ("--jti own", [401, 200, 200]),
        ("--issuer ci job", [401, 401, 200]),
        ("--issuer mtls spiffe://a/b", [401; 3]),
    ] {
        says(&node, &format!("revoke {arguments}")).await;
        assert_eq!(statuses().await, expected, "{arguments}");
    }
}

#[tokio::test]
async fn an_import_keeps_revocations_and_the_tools_see_them() {
    let issuer = Issuer::start("").await;
    let node = Node::start(&format!("{POLICY}{}", issuer.trusted()), "").await;
    assert_eq!(ask(&[&node], KEY, "admin export before.json").await.0, 0);
    says(&node, "revoke --issuer ci job").await;
    assert_eq!(ask(&[&node], KEY, "admin export after.json").await.0, 0);
    let files = node.kill().await;
    let explained = run(files.path(), r#"explain --stored after.json --claims {"sub":"job"}"#);
    assert_has(&explained.1, &["DENY 401 invalid:revoked"]);
    let edited =
        std::fs::read_to_string(files.path().join("after.json")).unwrap().replace("job", "other");
    std::fs::write(files.path().join("edited.json"), edited).unwrap();
    assert_has(&run(files.path(), "check --stored edited.json").1, &["error", "was edited"]);
    assert_has(&run(files.path(), "admin import --replace before.json").1, &["kept 1 revocation"]);
    assert_eq!(Node::resume(files).await.rest(&issuer.token(&json!({}))).await, "invalid:revoked");
}

/// The files `format-3.*` are never edited. Each revokes `thief` of `ci`, and the token `leaked`.
async fn assert_has_the_third_format(issuer: &Issuer, node: &Node) {
    for (claims, is_admitted) in
        [(json!({}), true), (json!({"sub": "thief"}), false), (json!({"jti": "leaked"}), false)]
    {
        assert_eq!(admitted(node, &issuer.token(&claims)).await, [is_admitted; 4], "{claims}");
    }
}

#[tokio::test]
async fn an_export_and_a_file_of_the_third_format_open() {
    let issuer = Issuer::start("").await;
    let config = complete(&format!("{POLICY}{}", issuer.trusted()), "");
    let files = folder(&[("config.yaml", &config), ("export.json", include_str!("format-3.json"))]);
    assert_eq!(run(files.path(), "admin import export.json").0, 0);
    assert!(run(files.path(), "admin export -").1.starts_with(include_str!("format-3.json")));
    assert_has_the_third_format(&issuer, &Node::resume(files).await).await;

    let files = folder(&[("config.yaml", &config)]);
    let mut packed = flate2::read::GzDecoder::new(&include_bytes!("format-3.redb.gz")[..]);
    std::io::copy(
        &mut packed,
        &mut std::fs::File::create(files.path().join("config.redb")).unwrap(),
    )
    .unwrap();
    assert_has_the_third_format(&issuer, &Node::resume(files).await).await;
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/test"]
async fn etcd_keys_of_the_third_format_open_and_a_damaged_one_refuses_all() {
    let (etcd, issuer) = (Etcd::start().await, Issuer::start("").await);
    let export: Value = serde_json::from_str(include_str!("format-3.json")).unwrap();
    for (path, object) in export["objects"].as_object().unwrap() {
        etcd.put(&format!("/ezauthz/store/{path}"), object);
    }
    etcd.put("/ezauthz/store/head", &json!({"format": 3}));
    let node = Node::start(&format!("{POLICY}{}", issuer.trusted()), &on_etcd(&etcd)).await;
    assert_has_the_third_format(&issuer, &node).await;

    etcd.put("/ezauthz/store/revocations/a", &json!({"subject": "job"}));
    node.shows("store_unfit_objects 1").await;
    let token = issuer.token(&json!({}));
    assert_eq!(
        (send(&node, "/", &token, "a").await, node.rest(&token).await),
        (503, json!("error:unfit"))
    );
    node.call("DELETE /ezauthz/v1/revocations/a", "").await;
    assert_has_the_third_format(&issuer, &node).await;
    says(&node, "revoke --lift --issuer ci thief").await;
    says(&node, "revoke --lift --jti leaked").await;
    assert!(etcd.control("get /ezauthz/store/head").contains(r#""format":1"#));
}
