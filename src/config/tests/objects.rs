//! Tests of the diagnostics for mistakes in APISIX-style objects.

use super::*;

#[test]
fn every_mistake_is_named_on_its_line() {
    check_marked(
        r#"
routes:
  - uri: /a
    methdos: [GET] #! did you mean `methods`?
    hosts: ["a.example:80"] #! without scheme
    status: 2 #! is not one of the choices
    filter_func: "function() end" #! runs no Lua
    vars: [[arg_a, "!=", b]] #! ~= (unequal)
    plugins:
      key-auht: {} #! did you mean `key-auth`?
      key-auth: {haeder: a} #! did you mean `header`?
      serverless-pre-function: {} #! for the `opa` plugin
      ip-restriction:
        whitelist: [10.0.0.0/33] #! write an address or a range
      uri-blocker:
        block_rules: [a, "("] #! rule 2 of
        _meta: {filter: [[urii, ==, a]]} #! did you mean `uri`?
      multi-auth:
        auth_plugins:
          - basic-auth: {realm: 'a"b'} #! printable ASCII
          - opa: {} #! cannot hold `opa`
      acl: {} #! has no labels
      consumer-restriction: {type: consumer_nam} #! did you mean `consumer_name`?
      forward-auth: {uri: "$env://UNSET", timeuot: 1} #! did you mean `timeout`? #! `$env://UNSET` is not set
  - {uri: /b, uris: [/c], plugins: {}} #! is set twice, in two spellings
  - {uri: /d, plugins: [key-auth]} #! is not a map
  - {uri: /e, plugins: {}, desc: "${{UNSET}}"} #! `UNSET` is not set
services: {id: 1} #! is not a list
plugin_configs:
  - {id: 1, hosts: [a]} #! not a known key
  - {id: 2}
  - {id: "2"} #! two plugin_configs
global_rules:
  - {id: 1, plugins: {public-api: {}}} #! a global_rule cannot have
consumer_groups:
  - {id: g, plugins: {key-auth: {}}} #! put it on a route
secrets:
  - {id: aws/1} #! only Vault
consumers:
  - {username: a b} #! use letters
  - {username: ana, plugins: {key-auth: {key: same}}}
  - {username: ana} #! two consumers
  - username: bo
    plugins:
      key-auth: {key: same} #! a credential of `ana` has the same `key`
      basic-auth: {username: bo, password: ""} #! cannot be empty
      jwt-auth: {key: bo} #! `secret` is required for HS256
      hmac-auth: {key_id: bo, secret_key: "$secret://vault/x"} #! vault/ID/PATH/FIELD
  - {id: bo/credentials/1, plugins: {jwt-auth: {key: a, algorithm: RS256, public_key: x}}} #! not a key for RS256
  - {id: bo/credentials/2, plugins: {jwt-auth: {key: b, vault: {}}}} #! at the top of the file
  - {id: bo/credentials/3, plugins: {key-auth: {key: c, expires_at: 1900000000000}}} #! write a date
  - {id: bo/credentials/4, plugins: {key-auth: {key_sha256: abc}}} #! 64 hex digits
  - {id: bo/credentials/5, plugins: {acl: {}}} #! one authentication plugin
  - {id: cy/credentials/1, plugins: {key-auth: {key: d}}} #! names no consumer
"#,
    );
}

#[test]
fn a_standalone_file_loads_with_warnings() {
    let text = r#"
upstreams: #! ignores `cors`, `enable_websocket`, `proxy-rewrite`, `upstream`, `upstream_id`, `upstreams`
  - {id: 1, nodes: {"${{UNSET}}:80": 1}}
routes:
  - {id: 1, uri: /open, upstream: {nodes: ["${{UNSET}}"]}, create_time: 1, labels: {a: b}}
  - uri: /a
    upstream_id: 1
    enable_websocket: true
    plugins:
      proxy-rewrite: {anything: 1}
      cors:
      key-auth: {key: secret} #! belongs in a consumer's credential
  - {uri: /a, plugins: {}} #! takes the same requests
  - {uri: /b, service_id: 9} #! names no object
  - {uri: /apisix/plugin/jwt/sign, plugins: {public-api: {}, key-auth: {anonymous_consumer: a}}} #! no guard
  - {uri: /sign, plugins: {public-api: {uri: /apisix/plugin/jwt/sign}, basic-auth: {}}}
consumers:
  - {username: a, group_id: gone} #! names no group
  - {username: b, plugins: {hmac-auth: {access_key: a, secret_key: b, clock_skew: 0}}} #! before 3.11
  - {username: c, plugins: {key-auth: {key: "$secret://vault/9/c/key"}}} #! no usable `vault/9`
#END
"#;
    check_marked(text);
    assert!(load_files(&[("config.yaml", text.as_bytes())]).0.is_some());
}

#[test]
fn no_error_quotes_a_credential() {
    let plugins = [
        "key-auth: {key: hunter2}",
        "basic-auth: {username: 'a:hunter2', password: [hunter2]}",
        "jwt-auth: {key: hunter2, secret: hunter2!, base64_secret: true}",
    ];
    let consumer = |name| format!("{{username: {name}, plugins: {{{}}}}}", plugins.join(", "));
    let found = findings(&format!("consumers: [{}, {}]", consumer("a"), consumer("b")));
    assert!(found.matches(": error: ").count() == 3 && !found.contains("hunter2"), "{found}");
}

#[test]
fn text_around_a_reference_does_not_become_a_secret() {
    check_marked(
        r#"
admin: {key: "live_$env://KEY"} #! error: `admin.key` cannot be this kind of reference
secrets:
  - {id: vault/a, uri: "https://vault.example", prefix: kv, token: "hvs.$env://T"} #! error: a reference inside
  - id: vault/b
    uri: $secret://vault/a/b/uri #! cannot be used here
    prefix: kv
    token: t
consumers:
  - {username: a, plugins: {basic-auth: {username: a, password: "a$SECRET://vault/a/b/c"}}} #! error: a reference inside
  - {username: b, plugins: {jwt-auth: {key: b, secret: "${JWT_SECRET}"}}} #! error: `${NAME}` is not expanded
  - {username: c, plugins: {hmac-auth: {key_id: c, secret_key: "1-$env://KEY"}}} #! error: a reference inside
  - {username: d, plugins: {key-auth: {key: "a${b}$ENV"}}}
routes:
  - {uri: /a, vars: [[http_x_key, "==", "$env://KEY"]], plugins: {}} #! a reference is not resolved here
  - {uri: /b, plugins: {key-auth: {_meta: {filter: [[arg_k, "!", in, ["$env://KEY"]]]}}}} #! a reference is not resolved here
  - {uri: /c, plugins: {consumer-restriction: {blacklist: [a, "b-$env://B"]}}} #! error: a reference inside
  - {uri: /d, plugins: {uri-blocker: {block_rules: a, rejected_msg: "see $env://A"}}} #! warning: a reference inside
"#,
    );
}

#[test]
fn a_blank_variable_is_no_key() {
    let config = b"routes: []\nconsumers: [{username: a, plugins: {jwt-auth: {key: a, secret: '$env://KEY'}}}]";
    let (_, found) = load_in(&[("config.yaml", config)], &[("KEY", " \n")]);
    assert!(found.contains("admits nobody"), "{found}");
}

#[test]
fn a_published_admin_key_is_for_loopback_only() {
    for key in ["edd1c9f034335f136f87ad84b625c8f1", "4054f7cf07e344346cd3f287985e76a2"] {
        for keys in ["key: '$env://KEY'".to_owned(), format!("key: own, viewer_key: {key}")] {
            for (address, loads) in [("127.0.0.1", true), ("0.0.0.0", false)] {
                let config = format!("routes: []\nadmin: {{listen: '{address}:9180', {keys}}}");
                let (snapshot, found) =
                    load_in(&[("config.yaml", config.as_bytes())], &[("KEY", key)]);
                assert!(found.contains("everyone knows") && !found.contains(key), "{found}");
                assert_eq!(snapshot.is_some(), loads, "{found}");
            }
        }
    }
}

#[test]
fn a_comment_must_not_take_in_a_policys_test() {
    let load =
        |policy: &str| load_files(&[("config.yaml", format!("policy: {policy}\n").as_bytes())]);
    for policy in [
        "'allow.request if {\n\n  subject # Anyone,\n  claims.team == 1\n\n  }'",
        ">\n  # Jobs.\n  allow.request if subject == 1\n\n  # Bans.\n  allow.request if subject == 2\n  banned := true",
    ] {
        let (snapshot, found) = load(policy);
        assert!(snapshot.is_none() && found.contains("error: YAML joins these lines"), "{found}");
    }
    let (_, found) = load(">\n  allow.request if subject == \"a # b\";\n  team := claims.team");
    assert!(!found.contains("YAML joins"), "{found}");
}

#[test]
fn a_slip_does_not_open_a_route_or_make_a_known_key() {
    check_marked(
        r#"
services:
  - {id: 1, hosts: []} #! `hosts` is empty
routes:
  - {uri: /a, plugins: {}, remote_addrs: []} #! `remote_addrs` is empty
  - {uri: /b, plugins: {}, remote_addr: null} #! `remote_addr` is empty
  - {uri: /c, plugins: {}, hosts: []} #! `hosts` is empty
consumers:
  - {username: a, plugins: {key-auth: {key: "$env:/KEY"}}} #! nearly a reference
  - {username: b, plugins: {key-auth: {key: " $env://KEY"}}} #! nearly a reference
  - {username: c, plugins: {key-auth: {key: "env://KEY"}}} #! nearly a reference
  - {username: d, plugins: {key-auth: {key: "${ENV:KEY}"}}} #! nearly a reference
  - {username: e, plugins: {key-auth: {key: "$secrets://vault/1/e/key"}}} #! nearly a reference
  - {username: f, plugins: {key-auth: {key: "live_$env://KEY"}}} #! error: a reference inside other text
  - {username: g, plugins: {basic-auth: {username: $envy, password: "secret:word"}}}
"#,
    );
}
