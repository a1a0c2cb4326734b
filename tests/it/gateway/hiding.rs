//! A hidden credential takes nothing else with it.

use super::*;

const CONFIG: &str = r"
policy: allow.inject(_) if input.consumer.username
variables:
  token: {value: for-the-upstream, header: x-token, hosts: api.example.com}
routes:
  - {uri: /key/*, plugins: {key-auth: {hide_credentials: true}}}
  - {uri: /jwt/*, plugins: {jwt-auth: {hide_credentials: true}}}
  - {uri: /shown/*, plugins: {key-auth: {}, jwt-auth: {}}}
  - {uri: /egress/*, plugins: {key-auth: {}, ezoidc: {identity: consumer}}}
consumers:
  - username: shop
    plugins:
      key-auth: {key: key-of-the-shop}
      jwt-auth: {key: shop, secret: secret-of-the-shop}
";
const KEY: &str = "key-of-the-shop";

fn token() -> String {
    hs256(&json!({"key": "shop"}), "secret-of-the-shop")
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn other_parameters_arrive_byte_for_byte() {
    let gateway = Gateway::start(CONFIG, &[]).await;
    let odd = "z=%2f+x%20&flag&a=&&a=2;b&c[]=1&d={|}^&e=%zz&f=%C3%a9%ff&next=/x?y=z&xKEY=1";
    for (plugin, name, credential) in [("key", "apikey", KEY), ("jwt", "jwt", &token())] {
        let encoded = format!("%{:x}{}", name.as_bytes()[0], name.split_at(1).1);
        for (query, rest) in [
            ("?KEY=@", ""),
            ("?KEY=@&b=2&a=1", "?b=2&a=1"),
            ("?b=2&KEY=@&", "?b=2&"),
            (&format!("?{odd}&KEY=@&{odd}"), &*format!("?{odd}&{odd}")),
            (&format!("?KEY=@&a&{encoded}=@&KEY"), "?a"),
        ] {
            let target = |query: &str| {
                format!("/{plugin}/a%20b%3F;c{query}").replace("KEY", name).replace('@', credential)
            };
            let seen = gateway.get(&target(query), &[]).await.json();
            assert_eq!(seen["target"], target(rest), "{query}");
            assert!(!seen.to_string().contains(credential), "{seen}");
        }
    }
    gateway.assert_unlogged(&[KEY, &token()]).await;
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn other_cookies_arrive_byte_for_byte() {
    let (gateway, token) = (Gateway::start(CONFIG, &[]).await, token());
    let odd = r#"a="x, y";b={"k":[1,2]};  c=%3D=; flag; d=é; JWT=1; e=1,jwt=2"#;
    for (sent, rest) in [
        (&["jwt=@"][..], None),
        (&["jwt=@; a=1"], Some("a=1")),
        (&[&format!("{odd}; jwt=@; z=")], Some(&*format!("{odd}; z="))),
        (&["a=1,2", "jwt=@", "b=3; c=4"], Some("a=1,2; b=3; c=4")),
        (&["jwt=@", odd, "jwt=@"], Some(odd)),
    ] {
        let lines: Vec<_> =
            sent.iter().map(|line| format!("Cookie: {}", line.replace('@', &token))).collect();
        for version in ["--http1.1", "--http2-prior-knowledge"] {
            let headers = lines.iter().flat_map(|line| ["-H", line]);
            let options: Vec<&str> = headers.chain([version]).collect();
            let seen = gateway.curl("/jwt/?b=2&a", &options).await.json();
            assert_eq!(seen["headers"]["cookie"], json!(rest.map(|rest| [rest])), "{sent:?}");
            assert_eq!(seen["target"], "/jwt/?b=2&a");
        }
    }
    gateway.assert_unlogged(&[&token]).await;
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn every_copy_is_hidden_and_only_on_request() {
    let (gateway, token) = (Gateway::start(CONFIG, &[]).await, token());
    let (bearer, cookie) =
        (format!("Authorization: Bearer {token}"), format!("Cookie: jwt={token}"));
    let seen = gateway.get(&format!("/jwt/?jwt={token}"), &[&bearer, &cookie]).await.json();
    assert!(!seen.to_string().contains(&token), "{seen}");

    let target = format!("/shown/?apikey={KEY}");
    let seen = gateway.get(&target, &[&cookie, "Cookie: a=1"]).await.json();
    assert_eq!(seen["target"], target);
    assert_eq!(seen["headers"]["cookie"], json!([format!("jwt={token}"), "a=1"]));
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn a_third_party_gets_no_copy_of_a_consumers_key() {
    let gateway = Gateway::start(CONFIG, &[]).await;
    let headers = ["apikey: @", "x-copy: Key @", "x-other: 1", "Cookie: a=1; key=@"]
        .map(|line| line.replace('@', KEY));
    let target = format!("/egress/?apikey={KEY}&page=2&key={KEY}");
    let seen = gateway.get(&target, &headers.each_ref().map(String::as_str)).await.json();
    assert!(!seen.to_string().contains(KEY), "{seen}");
    assert_eq!(seen["target"], "/egress/?page=2");
    let kept = ["x-token", "x-other", "cookie"].map(|name| &seen["headers"][name][0]);
    assert_eq!(kept, ["for-the-upstream", "1", "a=1"]);
}
