//! In a cluster: its issuer, its secrets, its tokens, and Vault's login with them.

use super::*;
use crate::secrets::cluster::{Cluster, ISSUER};
use crate::support::envoy::Envoy;
use crate::support::peers::tls_upstream;
use crate::support::process::eventually;
use crate::support::server::blocks;
use crate::support::vault::Vault;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

const CONFIG: &str = r#"
audience: ezauthz
policy: |
  allow.read(_) if { issuer == "k8s"; subject == "system:serviceaccount:shop:job" }
  define.url.value := issuers.k8s.issuer
  define.minted.value := kubernetes_service_account_token({
    "namespace": "shop", "service_account": "job", "audiences": ["elsewhere"], "expiration_seconds": 700,
    "bound_object_kind": "Secret", "bound_object_name": "db",
  })
  define.escaped.value := kubernetes_service_account_token({"service_account": "../../shop/serviceaccounts/job"})
variables:
  own: {value: {kubernetes.secret: db/password}}
  other: {value: {kubernetes.secret: shop/db/password}}
  binary: {value: {kubernetes.secret: db/binary}}
  no_key: {value: {kubernetes.secret: db/nothing}}
  no_secret: {value: {kubernetes.secret: nothing/password}}
"#;

/// An API server is slow to start, so one serves all.
#[tokio::test]
#[ignore = "needs kube-apiserver, etcd, Vault, Envoy and curl: run scripts/test"]
async fn in_a_cluster() {
    let cluster = Cluster::start().await;
    let token = cluster.account("shop", "job", &["ezauthz"]).await;
    secrets_and_tokens_outlast_a_rotation(&cluster, &token).await;
    cached_keys_of_a_secret_stay_together(&cluster, &token).await;
    families_are_listed(&cluster, &token).await;
    vault_takes_the_pods_token(&cluster, &token).await;
    the_egress_example_gives_each_api_its_own_key(&cluster).await;
    a_deleted_pods_token_fails_its_review(&cluster).await;
}

async fn families_are_listed(cluster: &Cluster, token: &str) {
    const FAMILIES: &str = r#"
audience: ezauthz
policy: |
  allow.read(name) if { startswith(name, "teams/red/"); subject }
  allow.read(name) if { startswith(name, "own/"); subject }
variables:
  "teams/{team}/{name}": {value: {kubernetes.secret: "team-{team}/z-{name}/value"}}
  "own/{key}": {value: {kubernetes.secret: "family/{key}"}}
  admin: {value: {kubernetes.secret: auth/family/admin}}
"#;
    let own = json!({"stringData": {"a": "1", "admin": "2"}});
    cluster.create("api/v1/namespaces/auth/secrets", "family", own).await;
    cluster.create("api/v1/namespaces", "team-red", json!({})).await;
    // Enough others to put the members on a second page.
    let others = (0..250).map(|number| (format!("other-{number}"), "value"));
    for (name, key) in others.chain([("z-db".into(), "value"), ("z-tls".into(), "crt")]) {
        let secret = json!({"stringData": {key: name}});
        cluster.create("api/v1/namespaces/team-red/secrets", &name, secret).await;
    }
    let server = cluster.serve(FAMILIES, &[]).await;
    let ask = async |names: &[&str]| families::named(&server, token, names).await;
    let without_right = json!({"own/a": "1", "unavailable": ["teams/red/*"]});
    assert_eq!(ask(&["own/*", "teams/red/*"]).await, without_right);
    server.process.line_with("cannot list resource").await;

    let rbac = "apis/rbac.authorization.k8s.io/v1";
    let rule =
        json!({"apiGroups": [""], "resources": ["secrets", "namespaces"], "verbs": ["list"]});
    cluster.create(&format!("{rbac}/clusterroles"), "lister", json!({"rules": [rule]})).await;
    let binding = json!({
        "roleRef": {"kind": "ClusterRole", "name": "lister"},
        "subjects": [{"kind": "Group", "name": "system:serviceaccounts:auth"}],
    });
    cluster.create(&format!("{rbac}/clusterrolebindings"), "lister", binding).await;
    let listed =
        eventually(async || Some(ask(&["teams/*"]).await).filter(|it| it["unavailable"].is_null()));
    assert_eq!(listed.await.unwrap(), json!({"teams/red/db": "z-db"}));
}

async fn secrets_and_tokens_outlast_a_rotation(cluster: &Cluster, token: &str) {
    for namespace in ["auth", "shop"] {
        let secret = json!({"stringData": {"password": format!("of-{namespace}")}, "data": {"binary": "/w=="}});
        cluster.create(&format!("api/v1/namespaces/{namespace}/secrets"), "db", secret).await;
    }
    let server = cluster.serve(CONFIG, &[]).await;
    let mut variables = server.rest(token).await;
    let minted = variables.as_object_mut().and_then(|all| all.remove("minted"));
    assert_eq!(
        variables,
        json!({"own": "of-auth", "other": "of-shop", "url": ISSUER}),
        "{}",
        server.process.output()
    );
    let claims: Value =
        jsonwebtoken::dangerous::insecure_decode(minted.unwrap().as_str().unwrap()).unwrap().claims;
    assert_eq!(
        (&claims["aud"], &claims["kubernetes.io"]["secret"]["name"]),
        (&json!(["elsewhere"]), &json!("db"))
    );
    assert_eq!(claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap(), 700);
    for cause in [
        "`binary` of the secret `db` is not text",
        "`nothing` of the secret `db` does not exist",
        "Kubernetes has no secret",
    ] {
        server.process.line_with(cause).await;
    }
    assert_eq!(
        server.rest(&cluster.account("shop", "default-audience", &[]).await).await,
        "invalid:claims:aud"
    );

    cluster.run_as("revoked");
    assert_eq!(server.rest(token).await, json!({"url": ISSUER}));
    // Its own token names no issuer, and the API server refuses it.
    let late = cluster.serve(CONFIG, &[("KUBERNETES_POD_NAMESPACE", "shop")]).await;
    assert_eq!(late.rest(token).await, "unavailable:keys");
    cluster.run_as(&cluster.account("auth", "rotated", &[]).await);
    assert_eq!(server.rest(token).await["own"], "of-auth");
    eventually(async || (late.rest(token).await["own"] == "of-shop").then_some(())).await.unwrap();

    let off = cluster.serve("issuers: {k8s: false}\npolicy: allow.request if subject", &[]).await;
    assert_eq!(off.rest(token).await, "invalid:claims:iss");
}

async fn cached_keys_of_a_secret_stay_together(cluster: &Cluster, token: &str) {
    let config = "audience: ezauthz
policy: allow.read(name) if name in params.names
variables:
  user: {value: {kubernetes.secret: pair/user}, cache_ttl: 1h}
  password: {value: {kubernetes.secret: pair/password}, cache_ttl: 1h}
  spelled_out: {value: {kubernetes.secret: auth/pair/password}, cache_ttl: 1h}";
    let secret = |version| json!({"metadata": {"name": "pair"}, "stringData": {"user": version, "password": version}});
    let secrets = "api/v1/namespaces/auth/secrets";
    cluster.create(secrets, "pair", secret("one")).await;
    let server = cluster.serve(config, &[]).await;
    let values = async |names: &[&str]| {
        let request = http().post(format!("http://{}/ezoidc/1.0/variables", server.public));
        let request =
            request.bearer_auth(token).body(json!({"params": {"names": names}}).to_string());
        let reply: Value =
            serde_json::from_slice(&request.send().await.unwrap().bytes().await.unwrap()).unwrap();
        let variables = reply["variables"].as_array().unwrap_or_else(|| panic!("{reply}")).iter();
        variables.map(|one| one["value"]["string"].clone()).collect::<Vec<_>>()
    };
    assert_eq!(values(&["user"]).await, ["one"]);
    cluster.call(http::Method::PUT, &format!("{secrets}/pair"), &secret("two")).await;
    assert_eq!(values(&["user", "password"]).await, ["one"; 2]);
    assert_eq!(values(&["user", "spelled_out"]).await, ["two"; 2]);
}

async fn vault_takes_the_pods_token(cluster: &Cluster, token: &str) {
    let vault = Vault::start().await;
    vault.write("secret/data/app", &json!({"data": {"password": "by-login"}})).await;
    vault
        .write(
            "sys/policies/acl/app",
            &json!({"policy": r#"path "secret/data/app" {capabilities = ["read"]}"#}),
        )
        .await;
    vault.write("sys/auth/cluster", &json!({"type": "kubernetes"})).await;
    let api = json!({"kubernetes_host": cluster.url, "kubernetes_ca_cert": cluster.authority.pem(), "disable_local_ca_jwt": true});
    vault.write("auth/cluster/config", &api).await;
    let role = json!({"bound_service_account_names": "*", "bound_service_account_namespaces": "auth", "token_policies": "app"});
    vault.write("auth/cluster/role/ezauthz", &role).await;
    let tap = crate::support::recorder::Recorder::before(&vault.url).await;
    let logins = || tap.seen().iter().filter(|seen| seen.target.ends_with("/login")).count();
    let environment = [
        ("VAULT_ADDR", &*tap.url),
        ("VAULT_KUBERNETES_ROLE", "ezauthz"),
        ("VAULT_KUBERNETES_MOUNT", "cluster"),
    ];
    let config = "audience: ezauthz\npolicy: allow.read(_) if subject\nvariables: {a: {value: {vault: secret/app#password}}}";
    let server = cluster.serve(config, &environment).await;
    for _ in 0..3 {
        assert_eq!(
            server.rest(token).await,
            json!({"a": "by-login"}),
            "{}",
            server.process.output()
        );
    }
    assert_eq!(logins(), 1);
    vault.write("sys/leases/revoke-prefix/auth/cluster", &json!({})).await;
    eventually(async || {
        (server.rest(token).await["a"] == "by-login" && logins() == 2).then_some(())
    })
    .await
    .unwrap();
}

async fn the_egress_example_gives_each_api_its_own_key(cluster: &Cluster) {
    let keys = json!({"stringData": {"mail": "key-of-mail", "payments": "key-of-payments"}});
    cluster.create("api/v1/namespaces/auth/secrets", "third-parties", keys).await;
    let token = cluster.account("shop", "checkout", &["egress"]).await;
    let server = cluster.serve(&example("egress/config.yaml"), &[]).await;
    let roots = folder(&[("ca.crt", &cluster.authority.pem())]);
    let mut config = example("egress/envoy.yaml").replace(
        "/etc/ssl/certs/ca-certificates.crt",
        roots.path().join("ca.crt").to_str().unwrap(),
    );
    for api in ["api.payments.example", "api.mail.example"] {
        let port = tls_upstream(&cluster.authority.issue(api)).await.port();
        config = config
            .replace(&format!("{api}, port_value: 443"), &format!("127.0.0.1, port_value: {port}"));
    }
    let envoy = Envoy::run(&config, &server.authz, &[]).await;
    let send = async |host: &str, credentials: &[&str]| {
        envoy.curl("/", &[&["-H", &format!("Host: {host}")], credentials].concat()).await
    };

    let (bearer, own, basic) = (
        format!("Authorization: Bearer {token}"),
        format!("X-Api-Key: {token}"),
        format!("x:{token}"),
    );
    for credentials in
        [&["-H", &bearer][..], &["-H", &own], &["-u", &basic], &["-H", &own, "-H", &bearer]]
    {
        for (host, header, key) in [
            ("api.payments.example", "authorization", "Bearer key-of-payments"),
            ("api.mail.example", "x-api-key", "key-of-mail"),
        ] {
            let reply = send(host, credentials).await;
            let headers = &reply.json()["headers"];
            assert_eq!(headers[header], json!([key]), "{}", reply.body);
            assert_ne!(
                headers["authorization"].is_null(),
                headers["x-api-key"].is_null(),
                "{headers}"
            );
            assert!(
                !reply.body.contains(&token) && reply.body.matches("key-of-").count() == 1,
                "{headers}"
            );
        }
    }
    let stranger =
        format!("Authorization: Bearer {}", cluster.account("shop", "frontend", &["egress"]).await);
    assert_eq!(send("api.mail.example", &["-H", &stranger]).await.status, 403);
    assert_eq!(server.rest(&token).await, json!({}));
}

async fn a_deleted_pods_token_fails_its_review(cluster: &Cluster) {
    let config = &blocks("docs/reference/providers.md", "yaml")[1];
    let logged = format!("{config}decision_log: {{path: log.jsonl, include_input: true}}");
    let reviewing = cluster.serve(&logged, &[]).await;
    let trusting = cluster.serve(&config.replace("review: true", "review: false"), &[]).await;
    let pod = json!({"spec": {"serviceAccountName": "checkout", "containers": [{"name": "a", "image": "a"}]}});
    cluster.create("api/v1/namespaces/shop/pods", "job", pod).await;
    let spec = json!({"audiences": ["ezauthz"], "boundObjectRef": {"apiVersion": "v1", "kind": "Pod", "name": "job"}});
    let path = "api/v1/namespaces/shop/serviceaccounts/checkout/token";
    let token =
        cluster.create(path, "checkout", json!({"spec": spec})).await["status"]["token"].clone();
    let token = token.as_str().unwrap();
    let reason = async |server: &Server| {
        server.check(check_request(http_request(token))).await["body"]["reason"].clone()
    };
    assert_eq!(reason(&reviewing).await, Value::Null, "{}", reviewing.process.output());

    cluster
        .call(
            http::Method::DELETE,
            "api/v1/namespaces/shop/pods/job",
            &json!({"gracePeriodSeconds": 0}),
        )
        .await;
    eventually(async || {
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        (reason(&reviewing).await == "invalid:revoked").then_some(())
    })
    .await
    .unwrap();
    assert_eq!(reason(&trusting).await, Value::Null);
    assert!(!reviewing.process.output().contains(token));

    let has_refusal =
        || std::fs::read_to_string(reviewing.path("log.jsonl")).unwrap().contains("revoked");
    eventually(async || has_refusal().then_some(())).await.unwrap();
    for (candidate, differs) in [(&reviewing, false), (&trusting, true)] {
        let mut replay = ezauthz();
        replay
            .args(["replay", "-c"])
            .arg(candidate.path("config.yaml"))
            .arg(reviewing.path("log.jsonl"));
        let report = String::from_utf8(replay.output().unwrap().stdout).unwrap();
        assert_eq!(report.contains("gain"), differs, "{report}");
    }

    let claims = URL_SAFE_NO_PAD.decode(token.split('.').nth(1).unwrap()).unwrap();
    let url = &serde_json::from_slice::<Value>(&claims).unwrap()["iss"];
    let twice = format!(
        "policy: allow.read(_) if subject\naudience: a\nissuers: {{k8s: {{token_review: true}}, eks: {{issuer: {url}}}}}"
    );
    std::fs::write(trusting.path("config.yaml"), twice).unwrap();
    trusting.process.line_with("its tokens would skip the review").await;

    // An API server that does not let us ask admits nobody.
    cluster.run_as(&cluster.account("shop", "powerless", &[]).await);
    let fresh = cluster.account("shop", "late", &["ezauthz"]).await;
    assert_eq!(reviewing.rest(&fresh).await, "unavailable:service");
}
