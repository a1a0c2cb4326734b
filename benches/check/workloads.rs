//! Each workload as both servers are given it.

use serde_json::{Value, json};

const GRANTS: usize = 1000;

pub struct Workload {
    pub name: &'static str,
    /// Without the listeners and the issuer.
    pub ezauthz: String,
    /// Joins `token.rego`.
    pub opa: String,
    /// What an allowed request gets.
    pub headers: Value,
    pub in_flight: usize,
}

pub fn all() -> [Workload; 3] {
    let reference = Workload {
        name: "reference",
        ezauthz: include_str!("ezauthz.yaml").to_owned(),
        opa: include_str!("reference.rego").to_owned(),
        headers: json!({"authorization": "Bearer key-0123456789abcdef", "x-region": "eu-west-1"}),
        in_flight: 16,
    };
    [
        reference,
        grants("1000-comparisons", |repository| format!("claims.repository = \"{repository}\"")),
        grants("1000-calls", |repository| format!("lower(claims.repository) = \"{repository}\"")),
    ]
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
    Workload {
        name,
        ezauthz: format!(
            "log_level: error\npolicy: |\n{}variables: {variables}\n",
            cases("allow.inject", "  ")
        ),
        opa: format!(
            "package envoy.authz\nvariables := {variables}\n{decision}{}",
            cases("grant", "")
        ),
        headers: json!({format!("x-ezoidc-v{}", GRANTS / 2): format!("value-{}", GRANTS / 2)}),
        in_flight: 1,
    }
}
