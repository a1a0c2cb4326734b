//! The table of builtins: every function that a policy can call, but for the host's.
//!
//! regorus's implementation is used where it agrees with OPA's; the others are implemented here.

mod budget;
pub mod bytes;
mod call;
mod collections;
mod crypto;
mod effects;
mod encoding;
mod glob;
mod go;
mod impure;
mod json;
mod legacy;
mod net;
mod numbers;
mod outcome;
mod output;
mod regex;
mod schema;
mod secrets;
mod strings;
mod time;
mod uri;
mod versions;

pub use call::{Access, Builtin, Class, Stop};
pub use collections::is_member;
pub use crypto::aws::HTTP_OPTIONS;
pub use effects::{CallResult, Context, Effects, EvalEnv, ReadCalls, Readable};
pub use encoding::decode_query;
pub use glob::Pattern;
pub use json::{marshal, to_json, unmarshal, write as write_json, yaml_unmarshal};

use super::Value;
use super::source::Loc;
use call::{Call, Outcome, pure};
use regorus::unstable::BUILTINS;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

/// The builtins whose regorus implementation is used unchanged.
const FROM_REGORUS: &[&str] = &[
    "abs",
    "array.reverse",
    "array.slice",
    "bits.and",
    "bits.negate",
    "bits.or",
    "bits.xor",
    "graph.reachable",
    "intersection",
    "is_array",
    "is_boolean",
    "is_null",
    "is_number",
    "is_object",
    "is_set",
    "is_string",
    "object.filter",
    "object.get",
    "object.keys",
    "object.remove",
    "object.union",
    "object.union_n",
    "round",
    "split",
    "strings.any_prefix_match",
    "strings.any_suffix_match",
    "strings.count",
    "strings.reverse",
    "trim",
    "trim_left",
    "trim_prefix",
    "trim_right",
    "trim_space",
    "trim_suffix",
    "type_name",
    "union",
    "uuid.parse",
];

/// Builtins that serialize their arguments, expanding shared parts. As with host calls, the
/// serialized size is checked against the budget first.
const SERIALIZERS: &[&str] = &[
    "internal.print",
    "internal.template_string",
    "io.jwt.encode_sign",
    "json.marshal",
    "json.marshal_with_options",
    "json.match_schema",
    "json.verify_schema",
    "providers.aws.sign_req",
    "sprintf",
    "strings.render_template",
    "urlquery.encode_object",
    "yaml.marshal",
];

/// The name prefixes of OPA's builtins that are not implemented here.
const MISSING: &[&str] = &["graphql.", "rego."];

static TABLE: LazyLock<BTreeMap<&'static str, Builtin>> = LazyLock::new(|| {
    let own = [
        collections::ALL,
        crypto::ALL,
        crypto::aws::ALL,
        crypto::jwt::ALL,
        crypto::keys::ALL,
        crypto::x509::ALL,
        impure::ALL,
        legacy::ALL,
        go::globs_match::ALL,
        go::template::ALL,
        schema::ALL,
        uri::ALL,
        encoding::ALL,
        glob::ALL,
        json::ALL,
        net::ALL,
        numbers::ALL,
        regex::ALL,
        strings::ALL,
        time::ALL,
        versions::ALL,
    ];
    let from_regorus = FROM_REGORUS.iter().filter_map(|name| {
        let (_, arity) = BUILTINS.get(name)?;
        Some(pure(name, usize::from(*arity), Call::delegate))
    });
    from_regorus
        .chain(own.into_iter().flatten().copied())
        .map(|builtin| (builtin.name, builtin))
        .collect()
});

impl Builtin {
    pub fn call(&self, context: &mut Context, loc: Loc, args: &[Value]) -> Outcome {
        let run = |context: &mut Context| {
            if self.class == Class::HostCall || SERIALIZERS.contains(&self.name) {
                context.budget.fits_written(args, 0)?;
            }
            let result = (self.run)(&mut Call { name: self.name, args, context, loc })?;
            context.budget.charge(&result)?;
            if let Some(secrets) = secrets::of_call(self.name, args, &result) {
                context.effects.is_impure = true;
                context.env.cache.redact(secrets);
            }
            Ok(result)
        };
        context.effects.is_impure |= !self.class.is_pure() && self.class != Class::Read;
        if !matches!(self.class, Class::Nondeterministic | Class::HostCall) {
            return run(context);
        }
        context.effects.is_random |= impure::RANDOM.contains(&self.name);
        // Cache the result, so that within one request the same arguments give the same value.
        let key = (self.name, args.to_vec());
        if let Some(known) = context.env.cache.get(&key) {
            context.effects.note(loc, &known);
            context.effects.secret_calls_made.extend(self.is_secret_call().then_some(loc));
            return match known.unsupported {
                Some(reason) => Err(Stop::Unsupported(reason)),
                None => Ok(known.value.clone()),
            };
        }
        run(context).inspect(|result| context.env.cache.insert(key, Ok(result.clone()).into()))
    }
}

pub fn find(name: &str) -> Option<&'static Builtin> {
    TABLE.get(name)
}

/// The builtins of one policy: the engine's own, and these host functions.
#[derive(Debug)]
pub struct Builtins(pub Vec<&'static Builtin>);

impl Builtins {
    pub fn find(&self, name: &str) -> Option<&'static Builtin> {
        find(name).or_else(|| self.0.iter().copied().find(|builtin| builtin.name == name))
    }

    /// The names that a package may call.
    pub fn names(&self, is_private: bool) -> BTreeSet<&'static str> {
        let visible = self.0.iter().filter(|builtin| is_private || !builtin.is_private());
        TABLE.keys().copied().chain(visible.map(|builtin| builtin.name)).collect()
    }
}

pub fn is_missing(name: &str) -> bool {
    MISSING.iter().any(|prefix| name.starts_with(prefix))
}
