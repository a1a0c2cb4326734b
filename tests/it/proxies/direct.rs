//! Questions that no shipped configuration asks.

use super::*;
use crate::support::peers::Issuer;
use crate::support::server::{FREE_PORTS, folder, http};

const DESCRIBING: [(&str, &str); 5] = [
    ("x-forwarded-method", "GET"),
    ("x-forwarded-proto", "https"),
    ("x-forwarded-host", "api.example.com"),
    ("x-forwarded-uri", "/"),
    ("x-forwarded-for", "192.0.2.1, 2001:db8::1"),
];
const OPEN: &str = "routes: [{uri: /*}]";

/// As Traefik asks. An empty value in `changes` leaves the header out.
async fn ask(address: &str, path: &str, changes: &[(&str, &str)]) -> reqwest::Response {
    let kept = DESCRIBING.iter().filter(|(name, _)| changes.iter().all(|(other, _)| name != other));
    let headers = kept.chain(changes).filter(|(_, text)| !text.is_empty());
    let request = http().get(format!("http://{address}{path}"));
    headers
        .fold(request, |request, (name, text)| request.header(*name, *text))
        .send()
        .await
        .unwrap()
}

/// Asks, and gives the status with the line that it logs.
async fn logged(server: &Server, path: &str, changes: &[(&str, &str)]) -> (u16, Value) {
    let before = server.process.logged("decision").len();
    let status = ask(&server.authz, path, changes).await.status().as_u16();
    (status, server.process.nth_logged("decision", before + 1).await)
}

#[tokio::test]
async fn a_wrong_url_is_refused_with_its_remedy() {
    let server = Server::start(OPEN).await;
    assert_eq!(logged(&server, "/forward-auth/traefik", &[]).await.0, 200);
    for (rest, status, remedy) in [
        ("", 403, "one of nginx, traefik, caddy, apisix, envoy"),
        ("/", 403, "names no proxy"),
        ("/haproxy", 403, "names no proxy"),
        ("/nginx", 403, "`x-original-method` is missing"),
        ("/envoy/", 403, "`x-real-ip` is missing"),
        ("/apisix", 500, "`x-ezauthz-headers` is missing"),
        ("/traefik?route=a", 500, "traefik;KEY=VALUE"),
        ("/traefik/a;route=b", 500, "traefik;KEY=VALUE"),
        ("/traefik;rout=a", 500, "`rout` is unknown"),
        ("/traefik;route", 500, "no `=`"),
        ("/traefik;route=a", 500, "no enabled route has that id"),
        ("/traefik;body=true;body=true", 500, "twice"),
        ("/traefik;body=1", 500, "`true` or `false`"),
        ("/traefik;query=true", 500, "more than this proxy can do"),
        ("/caddy;body=true", 500, "more than this proxy can do"),
        ("/caddy;headers=x-ezoidc-*", 500, "list names"),
        ("/traefik;headers=*", 500, "not a name"),
        ("/traefik;headers=x-*", 500, "the answer itself"),
        ("/traefik;headers=Set-Cookie", 500, "the answer itself"),
        ("/traefik;headers=content-length", 500, "the answer itself"),
    ] {
        let (got, line) = logged(&server, &format!("/forward-auth{rest}"), &[]).await;
        assert_eq!((got, &line["reason"]), (status, &json!("error:proxy")), "{rest}");
        assert!(line["detail"].as_str().unwrap().contains(remedy), "{line}");
    }
}

#[tokio::test]
async fn each_describing_header_is_needed_once() {
    let server = Server::start(OPEN).await;
    for (name, text) in DESCRIBING {
        let (status, line) = logged(&server, "/forward-auth/traefik", &[(name, "")]).await;
        assert!(status == 500 && line["detail"].as_str().unwrap().contains(name), "{line}");
        let status =
            logged(&server, "/forward-auth/traefik", &[(name, text), (name, text)]).await.0;
        assert_eq!(status, if name == "x-forwarded-for" { 200 } else { 500 }, "{name}");
    }
    for (name, text, status) in [
        ("x-forwarded-proto", "wss", 200),
        ("x-forwarded-proto", "ftp", 500),
        ("x-forwarded-for", "fe80::1%eth0", 200),
        ("x-forwarded-for", "192.0.2.1, unknown", 500),
        ("x-forwarded-method", "GET /", 400),
        ("x-forwarded-host", "a.example, b.example", 400),
        ("x-forwarded-uri", "http://a.example/", 400),
        ("x-forwarded-uri", "/a/../b", 400),
    ] {
        assert_eq!(
            logged(&server, "/forward-auth/traefik", &[(name, text)]).await.0,
            status,
            "{text}"
        );
    }
}

#[tokio::test]
async fn the_address_is_the_proxys_word_whatever_trusted_hops_says() {
    let ports = FREE_PORTS.replace("authz: {", "authz: {trusted_hops: 2, ");
    let server =
        Server::start_in(folder(&[("config.yaml", &format!("{OPEN}\n{ports}"))]), &[]).await;
    let (status, line) =
        logged(&server, "/forward-auth/traefik", &[("x-request-id", "forged")]).await;
    assert_eq!((status, &line["remote_addr"]), (200, &json!("2001:db8::1")));
    assert_ne!(line["request_id"], "forged");
}

#[tokio::test]
async fn no_other_address_or_path_answers_with_2xx() {
    let server = Server::start(OPEN).await;
    let grpc = [("content-type", "application/grpc")];
    for (address, path) in [
        (&server.public, "/forward-auth/traefik"),
        (&server.admin, "/forward-auth/traefik"),
        (&server.authz, "/forwardauth/traefik"),
    ] {
        assert_eq!(ask(address, path, &[]).await.status(), 404);
        assert_eq!(ask(address, path, &grpc).await.status(), 404);
    }
}

#[tokio::test]
async fn variables_go_only_where_the_proxy_takes_them() {
    let issuer = Issuer::start("").await;
    let policy = "policy: allow.read(_)\nvariables: {region: {value: eu-west-1}}\n";
    let routes = "routes:
  - {uri: /*, plugins: {ezoidc: {}}}
  - {id: body, uri: /body, plugins: {ezoidc: {mode: body}}}
";
    let server = Server::start(&format!("{policy}{routes}{}", issuer.trusted())).await;
    let bearer = format!("Bearer {}", issuer.token(&json!({})));
    for (index, (settings, status, remedy)) in [
        ("headers=authorization", 500, "must get x-ezoidc-region; add each to `headers`"),
        ("headers=x-ezoidc-region", 400, "must not get authorization"),
        ("route=body", 403, "send this path to `listen`"),
        ("route=body;body=true", 403, "send this path to `listen`"),
    ]
    .into_iter()
    .enumerate()
    {
        let (url, path) = (format!("/forward-auth/traefik;{settings}"), format!("/{index}"));
        let reply =
            ask(&server.authz, &url, &[("authorization", &bearer), ("x-forwarded-uri", &path)])
                .await;
        assert_eq!(reply.status(), status, "{settings}");
        let shown = format!("{:?}", reply.headers()) + &reply.text().await.unwrap();
        assert!(!shown.contains("eu-west-1"), "{shown}");
        let line = decision(&server, &path).await;
        assert!(line["detail"].as_str().unwrap().contains(remedy), "{line}");
    }
}

#[tokio::test]
async fn nginx_is_given_a_new_query_and_no_more_cookies_than_it_can_pass_on() {
    let query = json!({"allowed": true, "query_parameters_to_set": {"a": "1&2"}, "query_parameters_to_remove": ["b"]});
    let cookies = json!({"allowed": false, "headers": {"set-cookie": vec!["a=1"; 33]}});
    let routes = scripted("/query", &query) + &scripted("/cookies", &cookies);
    let server = Server::start(&format!("routes:\n{routes}")).await;
    let as_nginx = async |settings: &str, target| {
        let headers =
            [("x-original-method", "GET"), ("x-original-uri", target), ("x-real-ip", "unix:")];
        ask(&server.authz, &format!("/forward-auth/nginx{settings}"), &headers)
            .await
            .headers()
            .clone()
    };
    assert_eq!(
        as_nginx(";query=true", "/query?a=0&b=1&c").await["x-ezauthz-target"],
        "/query?c&a=1%262"
    );
    assert_eq!(as_nginx("", "/query").await["x-ezauthz-status"], "500");
    assert_eq!(as_nginx("", "/cookies").await["x-ezauthz-status"], "500");
    assert!(site::shipped("nginx/ezauthz.conf").contains("$upstream_http_x_ezauthz_cookie_32;"));
}
