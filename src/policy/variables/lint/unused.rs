//! Lints unused rules whose names look like misspellings of `allow`, `define` or `deny`.

use super::{Lint, prelude};
use crate::base::diagnostic::nearest;
use crate::rego::value;

const UNDER_ALLOW: [&str; 5] = ["read", "inject", "internal", "request", "tunnel"];

impl Lint<'_> {
    pub(super) fn unused_rules(&mut self) {
        for rule in prelude::own_rules(self.policy) {
            if self.usage.is_used(rule) {
                continue;
            }
            let mut keys = rule.path.iter().map_while(value::as_str);
            let (first, second) = (keys.next().unwrap_or_default(), keys.next());
            let is_denial =
                ["deny", "denied"].contains(&first.split('_').next().unwrap_or_default());
            let guess = |meant: &str| format!("did you mean `{meant}`?");
            let (loosens, remedy) = match (nearest(first, ["allow", "define", "deny"]), second) {
                (near, _) if is_denial || (near == Some("deny") && second == Some("request")) => (
                    true,
                    "write `deny.request if ...`, which refuses a caller on every API".to_owned(),
                ),
                _ if ["allow_request", "allow_inject"].contains(&first) => {
                    (true, guess(&first.replace('_', ".")))
                }
                (Some("allow"), Some(second)) => match nearest(second, UNDER_ALLOW) {
                    Some(meant) => {
                        (["request", "inject"].contains(&meant), guess(&format!("allow.{meant}")))
                    }
                    None => continue,
                },
                (Some("define"), Some(name)) => (self.catalog.has_source(name), guess("define")),
                _ => continue,
            };
            let message = format!("nothing uses `{}`", value::path_text(&rule.path));
            self.error_if(rule.loc, loosens, message, remedy);
        }
    }
}
