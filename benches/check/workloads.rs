//! Each workload, as each of the servers that it compares is given it.

use serde_json::{Value, json};

const GRANTS: usize = 1000;

pub struct Workload {
    pub name: &'static str,
    /// The first is the one that the others are compared with.
    pub contenders: Vec<Contender>,
    pub in_flight: usize,
}

pub struct Contender {
    pub name: &'static str,
    pub program: Program,
    pub callers: Callers,
    /// Whether each answer must show a quota.
    pub is_limited: bool,
}

pub enum Program {
    /// The configuration, without the listeners and the issuer.
    Ezauthz(String),
    /// A policy that joins `token.rego`.
    Opa(String),
}

#[derive(Clone)]
pub enum Callers {
    /// One token, whose requests get these headers.
    Token(Value),
    /// Every consumer, on every route.
    Keys { routes: usize, consumers: usize },
}

/// Stands for the port of the Redis that the benchmark starts.
pub const REDIS_PORT: &str = "REDIS_PORT";

pub fn all() -> [Workload; 5] {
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
        }
    };
    let redis = format!("policy: redis, redis_host: 127.0.0.1, redis_port: {REDIS_PORT}");
    let limits = vec![
        limited("none", None),
        limited("memory", Some("policy: local")),
        limited("Redis", Some(&redis)),
    ];
    let scale = vec![gateway("small", 10, 10), gateway("large", 10_000, 100_000)];
    [
        against_opa("reference", config.to_owned(), policy.to_owned(), &headers, 16),
        grants("1000-comparisons", |repository| format!("claims.repository = \"{repository}\"")),
        grants("1000-calls", |repository| format!("lower(claims.repository) = \"{repository}\"")),
        Workload { name: "scale", contenders: scale, in_flight: 16 },
        Workload { name: "limits", contenders: limits, in_flight: 16 },
    ]
}

fn against_opa(
    name: &'static str,
    config: String,
    policy: String,
    headers: &Value,
    in_flight: usize,
) -> Workload {
    let programs = [("ezauthz", Program::Ezauthz(config)), ("OPA", Program::Opa(policy))];
    let contenders = programs.map(|(name, program)| Contender {
        name,
        program,
        callers: Callers::Token(headers.clone()),
        is_limited: false,
    });
    Workload { name, contenders: contenders.into(), in_flight }
}

/// Each route has `key-auth` and an `acl` of its own, and each consumer a key and a label.
fn gateway(name: &'static str, routes: usize, consumers: usize) -> Contender {
    let route = |n| {
        format!(
            "  - id: r{n}\n    uri: /api/r{n}/*\n    plugins:\n      key-auth: {{}}\n      \
             acl: {{allow_labels: {{plan: [gold, plan-{n}]}}}}\n"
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
    Contender { name, program: Program::Ezauthz(config), callers, is_limited: false }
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
    against_opa(
        name,
        format!(
            "log_level: error\npolicy: |\n{}variables: {variables}\n",
            cases("allow.inject", "  ")
        ),
        format!("package envoy.authz\nvariables := {variables}\n{decision}{}", cases("grant", "")),
        &json!({format!("x-ezoidc-v{}", GRANTS / 2): format!("value-{}", GRANTS / 2)}),
        1,
    )
}
