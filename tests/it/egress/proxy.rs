//! Who and what gets through the proxy.

use super::*;

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_third_party_gets_the_key_and_nothing_of_the_proxy() {
    let (authority, seen) = (Authority::new(), Seen::default());
    let named = third_party(seen.routes(), &authority.issue("localhost")).await;
    let numbered = third_party(seen.routes(), &authority.issue("127.0.0.1")).await;
    let proxy = Proxy::start(&config(), &authority, &[named, numbered]).await;
    let token = proxy.token("agent");
    let copy = format!("X-Copy: Bearer {token}");
    let absolute = format!("https://localhost:{named}/a//b?c=%2f");
    for (url, options) in [
        (format!("https://localhost:{named}"), vec!["--http1.1"]),
        (format!("https://LocalHost:{named}"), vec!["--http2"]),
        (format!("https://127.0.0.1:{numbered}"), vec![]),
        (format!("http://localhost:{named}"), vec![]),
        (format!("http://localhost:{named}"), vec!["--proxytunnel"]),
        (format!("http://localhost:{named}"), vec!["--request-target", &absolute]),
    ] {
        let headers = [
            "Authorization: Bearer placeholder",
            "X-Ezauthz-Tunnel: forged",
            "api_version: 2",
            &copy,
        ];
        let options = [options, headers.iter().flat_map(|line| ["-H", line]).collect()].concat();
        let reply = proxy.curl(&token, &format!("{url}/a//b?c=%2f"), &options).await;
        assert_eq!((reply.status, &*reply.body), (200, "ok"), "{url} {options:?}");
        let mut request = seen.take().remove(0);
        assert_eq!(request["target"], "/a//b?c=%2f");
        let headers = request["headers"].as_object_mut().unwrap();
        headers.retain(|name, _| !["user-agent", "accept"].contains(&name.as_str()));
        let expected = json!({"authorization": format!("Bearer {KEY}"), "accept-encoding": "identity", "api_version": "2"});
        assert_eq!(request["headers"], expected, "{url} {options:?}");
    }

    let url = format!("https://localhost:{named}/upload");
    let client = proxy.client(&token).build().unwrap();
    let request = client.post(url).header("x-request-id", "the program's").body(vec![0; 5 << 20]);
    assert_eq!(request.send().await.unwrap().status(), 200);
    let request = seen.take().remove(0);
    assert_eq!(
        (&request["bytes"], &request["headers"]["x-request-id"]),
        (&json!(5 << 20), &json!("the program's"))
    );
    let decisions = proxy.managed.server.process.logged("decision");
    let inner = decisions.iter().find(|line| line["path"] == "/upload").unwrap();
    assert_eq!((&inner["subject"], &inner["remote_addr"]), (&json!("agent"), &json!("127.0.0.1")));
    assert!(!proxy.managed.server.process.output().contains(&token));
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn each_refusal_says_why_and_has_a_request_id() {
    let (authority, seen) = (Authority::new(), Seen::default());
    let port = third_party(seen.routes(), &authority.issue("localhost")).await;
    let routes = "routes:\n  - {id: out, uri: /v1/*, plugins: {ezoidc: {}, limit-count: {count: 1, time_window: 600, rejected_code: 429}}}\n";
    let rule = "  deny.request if input.request.method == \"DELETE\"\n";
    let proxy = Proxy::start(&format!("{}{rule}{routes}", config()), &authority, &[port]).await;
    let (agent, stranger) = (proxy.token("agent"), proxy.token("stranger"));
    let (secure, plain) =
        (format!("https://localhost:{port}/v1/a"), format!("http://localhost:{port}/v1/a"));

    for token in ["", "not-a-token"] {
        for url in [&secure, &plain] {
            let reply = proxy.curl(token, url, &[]).await;
            assert_eq!(reply.status, 407, "{}", reply.body);
            assert!(
                reply.head.contains("proxy-authenticate: basic")
                    && reply.head.contains("x-request-id")
            );
        }
    }
    assert_eq!(proxy.curl(&agent, "https://elsewhere.localhost/", &[]).await.status, 403);
    assert_eq!(proxy.curl(&agent, &secure, &[]).await.status, 200);
    for (token, url, options, status, reason) in [
        (&agent, "http://elsewhere.localhost/", &[][..], 403, "denied:host"),
        (&agent, "http://localhost:1/", &[], 403, "denied:port"),
        (&stranger, &secure, &[], 403, "denied:variables"),
        (&agent, &secure, &["-X", "DELETE"], 403, "denied:request"),
        (&agent, &secure, &["-X", "TRACE"], 405, "invalid:request"),
        (&agent, &secure.replace("v1", "v2"), &[], 403, "denied:request"),
        (&agent, &secure.replace("/a", "/../a"), &[], 400, "invalid:request"),
        (&agent, &secure, &["-H", &format!("Host: 127.0.0.1:{port}")], 421, "denied:host"),
        (&agent, &secure, &[], 429, "denied:limit"),
    ] {
        let reply = proxy.curl(token, url, options).await;
        let body = reply.json();
        assert_eq!((reply.status, &body["reason"]), (status, &json!(reason)), "{url} {options:?}");
        let is_logged = async || {
            proxy
                .managed
                .server
                .process
                .logged("decision")
                .into_iter()
                .find(|line| line["request_id"] == body["request_id"])
        };
        assert_eq!(eventually(is_logged).await.unwrap()["reason"], reason);
    }
    assert_eq!(seen.take().len(), 1);
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_secret_leaves_only_over_verified_tls_to_its_own_hosts() {
    let (authority, seen) = (Authority::new(), Seen::default());
    let right = third_party(seen.routes(), &authority.issue("localhost")).await;
    let unsigned = third_party(seen.routes(), &Authority::new().issue("localhost")).await;
    let misnamed = third_party(seen.routes(), &authority.issue("other.example")).await;
    let private = third_party(seen.routes(), &authority.issue("a.b.localhost")).await;
    let exact = third_party(seen.routes(), &authority.issue("named.localhost")).await;
    let plain = crate::support::peers::serve(seen.routes()).await.port();
    let config = format!(
        "variables:
  api: {{value: '{KEY}', header: x-api, hosts: [localhost, named.localhost, '*.localhost']}}
  other: {{value: '{KEY}', header: x-other, hosts: [api.example.com]}}
  anywhere: {{value: '{KEY}', header: x-anywhere, hosts: ['*']}}
  nowhere: {{value: '{KEY}', header: x-nowhere}}
policy: |
  allow.inject(name) if {{ issuer == \"ci\"; subject == \"agent\"; name in {{\"api\", \"other\", \"anywhere\", \"nowhere\"}} }}
routes: [{{uri: /*, plugins: {{ezoidc: {{variables: [api, other, anywhere, nowhere]}}}}}}]"
    );
    let proxy =
        Proxy::start(&config, &authority, &[right, unsigned, misnamed, private, exact, plain])
            .await;
    let token = proxy.token("agent");
    for url in [
        format!("https://localhost:{unsigned}"),
        format!("https://localhost:{misnamed}"),
        format!("https://a.b.localhost:{private}"),
        format!("http://localhost:{plain}"),
    ] {
        let reply = proxy.curl(&token, &url, &[]).await;
        assert_eq!((reply.status, seen.take().len()), (503, 0), "{url}: {}", reply.body);
        assert!(reply.head.contains("x-request-id: "), "{}", reply.head);
    }
    for url in [format!("https://localhost:{right}"), format!("https://named.localhost:{exact}")] {
        assert_eq!(proxy.curl(&token, &url, &[]).await.body, "ok", "{url}");
        let headers = seen.take().remove(0)["headers"].take();
        let with_key = headers.as_object().unwrap().iter().filter(|(_, text)| *text == KEY);
        assert_eq!(with_key.map(|(name, _)| name).collect::<Vec<_>>(), ["x-api"]);
    }
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_host_in_tunnel_passes_unopened_for_whom_the_policy_allows() {
    let (authority, seen) = (Authority::new(), Seen::default());
    let port = third_party(seen.routes(), &authority.issue("packages.localhost")).await;
    let wild = third_party(seen.routes(), &authority.issue("wild.localhost")).await;
    let config = config()
        + "  allow.tunnel if { issuer == \"ci\"; subject == \"agent\"; input.request.host != \"closed.localhost\" }\n";
    let tunnel = "tunnel: [packages.localhost, closed.localhost, '*.localhost']";
    let proxy = Proxy::start_with(&config, &authority, &[port, wild], tunnel, &[]).await;
    let roots = proxy.managed.server.path("roots.pem").display().to_string();
    let (agent, url) = (proxy.token("agent"), format!("https://packages.localhost:{port}/"));

    // The client verifies the third party's own certificate.
    assert_eq!(proxy.curl(&agent, &url, &["--cacert", &roots]).await.body, "ok");
    assert_eq!(proxy.curl(&agent, &url.replace("https", "http"), &[]).await.body, "ok");
    assert!(!json!(seen.take()).to_string().contains("authorization"));
    for (token, url, status) in [
        (&proxy.token("stranger"), url.clone(), 403),
        (&agent, url.replace("packages", "closed"), 403),
        (&agent, "https://packages.localhost:1/".to_owned(), 403),
        (&agent, format!("https://wild.localhost:{wild}/"), 503),
    ] {
        assert_eq!(proxy.curl(token, &url, &["--cacert", &roots]).await.status, status, "{url}");
    }
    assert!(seen.take().is_empty());
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn two_hundred_tunnels_at_once_never_cross_identities() {
    let (authority, seen) = (Authority::new(), Seen::default());
    let port = third_party(seen.routes(), &authority.issue("localhost")).await;
    let config = "policy: |
  define.key := {\"value\": concat(\"\", [\"key-of-\", subject]), \"header\": \"x-key\", \"hosts\": [\"localhost\"]}
  allow.inject(\"key\") if { issuer == \"ci\"; startswith(subject, \"caller-\") }";
    let proxy = Proxy::start(config, &authority, &[port]).await;
    let target = format!("localhost:{port}");
    let callers = (0..200).map(|number| format!("caller-{number}"));
    let opening = callers.map(async |name| {
        (tunnel(&proxy, &proxy.token(&name), &target, "localhost").await.unwrap(), name)
    });
    let mut tunnels = futures_util::future::join_all(opening).await;
    for _ in 0..3 {
        let asking = tunnels.iter_mut().map(async |(stream, name)| {
            get(stream, &format!("/{name}"), &format!("Host: {target}")).await.0
        });
        assert_eq!(futures_util::future::join_all(asking).await, [200; 200]);
    }
    let requests = seen.take();
    assert_eq!(requests.len(), 600);
    for request in requests {
        assert_eq!(
            request["headers"]["x-key"],
            format!("key-of-{}", &request["target"].as_str().unwrap()[1..])
        );
    }
}

#[tokio::test]
#[ignore = "needs Envoy: run scripts/test"]
async fn a_tunnel_serves_one_host_and_ends_with_its_token() {
    let (authority, seen) = (Authority::new(), Seen::default());
    let port = third_party(seen.routes(), &authority.issue("localhost")).await;
    let config = config().replace("hosts: [", "hosts: [second.localhost, ");
    let proxy = Proxy::start(&config, &authority, &[port]).await;
    let (token, target) = (proxy.token("agent"), format!("localhost:{port}"));
    let host = format!("Host: {target}");

    assert!(tunnel(&proxy, &token, &target, "closed.example").await.is_err());
    let mut misnamed = tunnel(&proxy, &token, &target, "second.localhost").await.unwrap();
    assert_eq!(get(&mut misnamed, "/", &host).await.0, 421);
    assert_eq!(get(&mut misnamed, "/", &format!("Host: second.{target}")).await.0, 421);

    // Nothing inside a tunnel can change whose it is.
    let mut strangers =
        tunnel(&proxy, &proxy.token("stranger"), &target, "localhost").await.unwrap();
    assert_eq!(
        get(&mut strangers, "/", &format!("{host}\r\nProxy-Authorization: Bearer {token}")).await.0,
        403
    );
    assert!(seen.take().is_empty());

    // This token has four seconds of its leeway left.
    let ending = proxy
        .issuer
        .token(&json!({"sub": "agent", "exp": jsonwebtoken::get_current_timestamp() - 56}));
    let stream =
        tokio::sync::Mutex::new(tunnel(&proxy, &ending, &target, "localhost").await.unwrap());
    assert_eq!(get(&mut *stream.lock().await, "/", &host).await.0, 200);
    let refused =
        async || Some(get(&mut *stream.lock().await, "/", &host).await).filter(|it| it.0 != 200);
    let (status, body) = eventually(refused).await.unwrap();
    assert!(status == 407 && body.contains("invalid:claims:exp"), "{status} {body}");
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn the_hop_to_the_proxy_can_have_tls() {
    let (authority, seen) = (Authority::new(), Seen::default());
    let port = third_party(seen.routes(), &authority.issue("localhost")).await;
    let own = authority.issue("127.0.0.1");
    let files = [("proxy.crt", &*own.cert), ("proxy.key", &own.key)];
    let proxy = Proxy::start_with(
        &config(),
        &authority,
        &[port],
        "tls: {cert: proxy.crt, key: proxy.key}",
        &files,
    )
    .await;
    let (token, roots) = (proxy.token("agent"), proxy.managed.server.path("roots.pem"));

    let call = crate::support::server::http()
        .get(format!("{}/ezoidc/1.0/variables?egress=true", proxy.host()));
    let reply = call.bearer_auth(&token).send().await.unwrap().text().await.unwrap();
    let url = format!("https://{}", proxy.address());
    let ca = std::fs::read_to_string(proxy.ca_file()).unwrap();
    let placeholders = json!([{"name": "api", "export": "API_KEY"}]);
    let egress = json!({"url": url, "ca": ca, "no_proxy": ["::1"], "placeholders": placeholders});
    assert_eq!(
        serde_json::from_str::<Value>(&reply).unwrap(),
        json!({"variables": [], "egress": egress})
    );

    for protocol in ["--http1.1", "--proxy-http2"] {
        let options = [protocol, "--proxy", &url, "--proxy-cacert", roots.to_str().unwrap()];
        assert_eq!(
            proxy.curl(&token, &format!("https://localhost:{port}"), &options).await.body,
            "ok"
        );
    }
}

#[test]
fn the_guides_cases_pass_and_explain_names_what_is_scrubbed() {
    use crate::support::server::{blocks, ezauthz, folder};
    let shown = blocks("docs/guides/egress.md", "yaml");
    let both = shown[0].replace("envoy:\n", "envoy:\n  listen: 127.0.0.1:9080\n");
    let folder =
        folder(&[("config.yaml", &shown[0]), ("cases.yaml", &shown[1]), ("both.yaml", &both)]);
    let run = |line: &str| {
        let output = ezauthz().args(line.split(' ')).current_dir(&folder).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    assert_eq!(run("test -c config.yaml cases.yaml"), "PASS: 4/4\n");
    let claims =
        r#"{"iss":"github","repository_id":"456789","ref":"refs/heads/main","event_name":"push"}"#;
    for (rest, parts) in [
        (
            "--url https://api.openai.com/v1/models",
            ["scrubs   openai", "upstream https://api.openai.com:443"],
        ),
        ("--url https://pypi.org/", ["ezoidc tunnel: passed", "upstream tcp://pypi.org:443"]),
        ("--url https://example.com/", ["DENY 404", "route"]),
        ("--url https://example.com/ --egress", ["DENY 403 denied:host", "envoy.egress.tunnel"]),
    ] {
        let text = run(&format!("explain -c both.yaml --claims {claims} {rest}"));
        assert!(parts.iter().all(|part| text.contains(part)), "{text}");
    }
    assert!(!folder.path().join("egress-ca.key").exists());
}
