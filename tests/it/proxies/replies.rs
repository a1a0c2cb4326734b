//! What a browser login needs of a proxy: redirects, pages, and large cookies and tokens.

use super::*;
use crate::support::site::{Kind, Site, lines, upstream_with_cookie};

behind_each_proxy!(
    redirects_and_pages_reach_the_client,
    an_allow_adds_cookies_to_the_upstreams_own,
    large_cookies_and_tokens_reach_the_upstream,
);

/// The pieces of a large session, in lower case.
fn session() -> Vec<String> {
    let name = |piece| if piece == 0 { "session".to_owned() } else { format!("session_{piece}") };
    (0..8).map(|piece| format!("{}={}; path=/; httponly", name(piece), "c".repeat(4000))).collect()
}

async fn redirects_and_pages_reach_the_client(kind: Kind) {
    let expired = "old=é; expires=thu, 01 jan 1970 00:00:00 gmt".to_owned();
    let cookies = [session(), vec![expired]].concat();
    let reply = |status: u16, name: &str, text: &str, body: &str| {
        let headers = json!({name: text, "set-cookie": cookies, "cache-control": "no-store",
            "referrer-policy": "no-referrer", "www-authenticate": "bearer"});
        json!({"allowed": false, "http_status": status, "headers": headers, "body": body})
    };
    let redirects = [("/out", "https://login.example.com/auth?a=%2F&b=$c"), ("/back", "/a?b")];
    let statuses = [200, 400, 401, 403, 429, 500, 502, 503];
    let page = "<!doctype html>\n<p>It failed: é, $host. <a href=\"/\">Try again</a></p>";
    let routes =
        redirects.map(|(path, to)| scripted(path, &reply(302, "location", to, ""))).concat()
            + &statuses
                .map(|status| {
                    scripted(
                        &format!("/{status}.png"),
                        &reply(status, "content-type", "text/html", page),
                    )
                })
                .concat();
    let site = Site::start(kind, &format!("routes:\n{routes}")).await;

    for (path, to) in redirects {
        let reply = site.get(path, &[]).await;
        assert_eq!((reply.status, lines(&reply, "location")), (302, vec![&*to.to_lowercase()]));
        assert_eq!(lines(&reply, "set-cookie"), cookies);
        assert_eq!(lines(&reply, "cache-control"), ["no-store"]);
        assert_eq!(decision(&site.server, path).await["status"], 302);
    }
    for status in statuses {
        let (path, shown) = (format!("/{status}.png"), if status == 200 { 403 } else { status });
        let reply = site.get(&path, &[]).await;
        let page = if kind == Kind::Nginx { page.replace('\n', " ") } else { page.to_owned() };
        assert_eq!((reply.status, &reply.body), (shown, &page));
        assert_eq!(lines(&reply, "content-type"), ["text/html"], "{status}");
        assert_eq!(lines(&reply, "referrer-policy"), ["no-referrer"], "{status}");
        assert_eq!(lines(&reply, "www-authenticate"), ["bearer"], "{status}");
        assert_eq!(lines(&reply, "set-cookie"), cookies);
        assert_eq!(decision(&site.server, &path).await["status"], shown);
    }
}

async fn an_allow_adds_cookies_to_the_upstreams_own(kind: Kind) {
    let result = json!({"allowed": true, "response_headers_to_add": {"set-cookie": session()}});
    let config = format!("routes:\n{}", scripted("/*", &result));
    let site = Site::start_with(kind, &config, upstream_with_cookie().await, &[]).await;
    let reply = site.get("/", &[]).await;
    let (mut got, mut want) = (lines(&reply, "set-cookie"), session());
    want.push("theme=dark; path=/".to_owned());
    got.sort_unstable();
    want.sort_unstable();
    assert_eq!((reply.status, &*reply.body), (200, "the page"));
    assert_eq!(got, want);
    assert_eq!(lines(&reply, "content-type"), ["text/plain; charset=utf-8"]);
}

async fn large_cookies_and_tokens_reach_the_upstream(kind: Kind) {
    let names = [
        "authorization",
        "x-access-token",
        "x-id-token",
        "x-raw-id-token",
        "x-refresh-token",
        "x-userinfo",
    ];
    let token = "t".repeat(16 << 10);
    let tokens: Value = names.into_iter().map(|name| (name, &*token)).collect();
    let routes = [
        scripted(
            "/kept",
            &json!({"allowed": true, "headers": tokens, "response_headers_to_add": {"set-cookie": session()}}),
        ),
        scripted("/rewritten", &json!({"allowed": true, "headers": {"cookie": "theme=dark"}})),
        scripted("/removed", &json!({"allowed": true, "request_headers_to_remove": ["cookie"]})),
    ];
    let site = Site::start(kind, &format!("routes:\n{}", routes.concat())).await;
    let cookie = format!("theme=dark; session={}", "c".repeat(32 << 10));
    let line = format!("Cookie: {cookie}");

    let reply = site.get("/kept", &[&line]).await;
    let seen = reply.json();
    assert!(names.iter().all(|name| seen["headers"][name] == json!([token])));
    assert!(
        seen["headers"]["cookie"] == json!([cookie]) && seen["headers"]["set-cookie"].is_null()
    );
    assert!(!reply.head.contains("tttt") && lines(&reply, "set-cookie").len() == 8);
    assert_eq!(
        site.get("/rewritten", &[&line]).await.json()["headers"]["cookie"],
        json!(["theme=dark"])
    );
    assert_eq!(site.get("/removed", &[&line]).await.json()["headers"]["cookie"], Value::Null);

    let seen = site.get("/kept", &["Cookie: a=1", "Cookie: b=2"]).await.json();
    let sent: Vec<&str> =
        seen["headers"]["cookie"].as_array().unwrap().iter().filter_map(Value::as_str).collect();
    assert_eq!(sent.join("; "), "a=1; b=2");
}
