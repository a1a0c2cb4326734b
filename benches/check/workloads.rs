//! Each workload, as each of the servers that it compares is given it.

use serde_json::{Value, json};

const GRANTS: usize = 1000;
const HOST_RULES: usize = 500;

pub struct Workload {
    pub name: &'static str,
    /// The first is the one that the others are compared with.
    pub contenders: Vec<Contender>,
    pub in_flight: usize,
    /// Whether requests come at half the rate that `in_flight` gives.
    pub is_paced: bool,
    pub tokens: usize,
    /// Whether each token is sent once. Else all are, and then random ones.
    pub has_fresh_tokens: bool,
}

impl Workload {
    fn new(name: &'static str, contenders: Vec<Contender>) -> Self {
        Self {
            name,
            contenders,
            in_flight: 16,
            is_paced: false,
            tokens: 1,
            has_fresh_tokens: false,
        }
    }
}

pub struct Contender {
    pub name: &'static str,
    pub program: Program,
    pub callers: Callers,
    /// Whether each answer must show a quota.
    pub is_limited: bool,
    pub way: Way,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Direct,
    Envoy,
    /// Its ext_authz filter is off.
    EnvoyAlone,
}

pub enum Program {
    /// The configuration, without the listeners and the issuer.
    Ezauthz(String),
    /// A policy that joins `token.rego`.
    Opa(String),
    /// The same files as OPA gets, on a route with the `opa` plugin.
    OpaPlugin(String),
    Empty,
}

#[derive(Clone)]
pub enum Callers {
    /// Tokens, whose requests get these headers.
    Token(Value),
    /// Every consumer, on every route.
    Keys { routes: usize, consumers: usize },
}

/// Stands for the port of the Redis that the benchmark starts.
pub const REDIS_PORT: &str = "REDIS_PORT";

pub fn all() -> [Workload; 12] {
    let headers = json!({"authorization": "Bearer key-0123456789abcdef", "x-region": "eu-west-1"});
    let (config, policy) = (include_str!("ezauthz.yaml"), include_str!("reference.rego"));
    let limited = |name, limit: Option<&str>| {
        let rule = limit.map(|limit| {
            format!(
                "global_rules: [{{id: 1, plugins: {{limit-count: \
                 {{count: 1000000000, time_window: 3600, key: jwt_sub, {limit}}}}}}}]\n"
            )
        });
        Contender {
            name,
            program: Program::Ezauthz(format!("{config}{}", rule.unwrap_or_default())),
            callers: Callers::Token(headers.clone()),
            is_limited: limit.is_some(),
            way: Way::Direct,
        }
    };
    let redis = format!("policy: redis, redis_host: 127.0.0.1, redis_port: {REDIS_PORT}");
    let limits = vec![
        limited("none", None),
        limited("memory", Some("policy: local")),
        limited("Redis", Some(&redis)),
    ];
    let reference =
        |name| against_opa(name, Program::Ezauthz(config.to_owned()), policy.to_owned(), &headers);
    let mut through_envoy = Workload { is_paced: true, ..reference("envoy") };
    let proxies = [
        ("ezauthz", Program::Ezauthz(config.to_owned()), Way::Envoy, Some("eu-west-1")),
        ("empty", Program::Empty, Way::Envoy, None),
        ("no Check", Program::Empty, Way::EnvoyAlone, None),
    ];
    let proxies = proxies.map(|(name, program, way, region)| {
        let callers = Callers::Token(json!({"x-region": region}));
        Contender { name, program, callers, is_limited: false, way }
    });
    through_envoy.contenders.splice(..1, proxies);
    let limit = "      limit-count: {count: 1000000000, time_window: 3600, key: consumer_name}\n";
    let empty = Contender { program: Program::Empty, ..gateway("empty", 10, 1000, "") };
    let scale = vec![gateway("small", 10, 10, ""), gateway("large", 10_000, 100_000, "")];
    // A node records its decisions for `why`, `tail` and `usage` while its Admin API is on.
    let recording = format!("{config}admin: {{listen: false, viewer_key: key-of-the-viewer}}\n");
    let recording = Contender { program: Program::Ezauthz(recording), ..limited("on", None) };
    [
        reference("reference"),
        Workload::new("recording", vec![limited("off", None), recording]),
        Workload { tokens: 10_000, ..reference("live-tokens") },
        Workload { tokens: 44_000, has_fresh_tokens: true, ..reference("new-tokens") },
        same_policy("opa-roles", include_str!("roles.rego").to_owned()),
        same_policy("opa-500-rules", rule_for_each_host()),
        Workload::new("gateway", vec![empty, gateway("ezauthz", 10, 1000, limit)]),
        through_envoy,
        grants("1000-comparisons", |repository| format!("claims.repository = \"{repository}\"")),
        grants("1000-calls", |repository| format!("lower(claims.repository) = \"{repository}\"")),
        Workload::new("scale", scale),
        Workload::new("limits", limits),
    ]
}

fn against_opa(name: &'static str, ours: Program, policy: String, headers: &Value) -> Workload {
    let programs = [("ezauthz", ours), ("OPA", Program::Opa(policy))];
    let contenders = programs.map(|(name, program)| Contender {
        name,
        program,
        callers: Callers::Token(headers.clone()),
        is_limited: false,
        way: Way::Direct,
    });
    Workload::new(name, contenders.into())
}

/// A policy that was written for OPA, and that ezauthz interprets as it is.
fn same_policy(name: &'static str, policy: String) -> Workload {
    against_opa(name, Program::OpaPlugin(policy.clone()), policy, &json!({"x-owner": "acme"}))
}

/// OPA's index finds the one rule that can hold.
fn rule_for_each_host() -> String {
    let rule = |n| {
        let host = if n == HOST_RULES / 2 { "api".to_owned() } else { format!("service-{n}") };
        format!(
            "permitted if {{ input.attributes.request.http.host == \"{host}.example.com\"; \
             claims.repository_owner == \"acme\" }}\n"
        )
    };
    let decision = r#"allow := {"allowed": true, "headers": {"x-owner": "acme"}} if permitted"#;
    format!("package envoy.authz\n{decision}\n{}", (0..HOST_RULES).map(rule).collect::<String>())
}

/// Each route has `key-auth` and an `acl` of its own, and each consumer a key and a label.
fn gateway(name: &'static str, routes: usize, consumers: usize, limit: &str) -> Contender {
    let route = |n| {
        format!(
            "  - id: r{n}\n    uri: /api/r{n}/*\n    plugins:\n      key-auth: {{}}\n      \
             acl: {{allow_labels: {{plan: [gold, plan-{n}]}}}}\n{limit}"
        )
    };
    let consumer = |n| {
        format!(
            "  - username: user-{n}\n    labels: {{plan: gold}}\n    plugins:\n      \
             key-auth: {{key: key-{n}}}\n"
        )
    };
    let config = format!(
        "log_level: error\nroutes:\n{}consumers:\n{}",
        (0..routes).map(route).collect::<String>(),
        (0..consumers).map(consumer).collect::<String>()
    );
    let callers = Callers::Keys { routes, consumers };
    Contender {
        name,
        program: Program::Ezauthz(config),
        callers,
        is_limited: !limit.is_empty(),
        way: Way::Direct,
    }
}

/// One literal case for each variable, each with a condition of its own. One of them holds.
fn grants(name: &'static str, condition: fn(&str) -> String) -> Workload {
    let cases = |function: &str, indent: &str| -> String {
        let repository =
            |n| if n == GRANTS / 2 { "acme/shop".to_owned() } else { format!("acme/r{n}") };
        let case = |n| {
            format!(
                "{indent}{function}(\"v{n}\") if {{ claims.repository_owner = \"acme\"; {} }}\n",
                condition(&repository(n))
            )
        };
        (0..GRANTS).map(case).collect()
    };
    let variables: Value = (0..GRANTS).map(|n| (format!("v{n}"), format!("value-{n}"))).collect();
    let decision = "headers[concat(\"\", [\"x-ezoidc-\", name])] := value if { some name, value in variables; grant(name) }\n\
                    allow := {\"allowed\": true, \"headers\": headers} if count(headers) > 0\n";
    let workload = against_opa(
        name,
        Program::Ezauthz(format!(
            "log_level: error\npolicy: |\n{}variables: {variables}\n",
            cases("allow.inject", "  ")
        )),
        format!("package envoy.authz\nvariables := {variables}\n{decision}{}", cases("grant", "")),
        &json!({format!("x-ezoidc-v{}", GRANTS / 2): format!("value-{}", GRANTS / 2)}),
    );
    Workload { in_flight: 1, ..workload }
}
