//! From a plugin's name and settings to the plugin.

use super::meta::Meta;
use super::{
    Entrance, Load, Plugin, Stage, acl, auth, consumer_label, consumer_restriction, ezoidc,
    forward_auth, ip_restriction, limit, oidc, opa, public_api, uri_blocker,
};
use crate::decision::{Reason, Refusal};
use crate::diagnostic::{Diagnostics, suggest};
use crate::limits::{Redis, RedisSettings};
use crate::references::{self, Derived, Pending, Resolved, Resolver};
use crate::token::Verifier;
use crate::variables::VariablePolicy;
use crate::yaml::Part;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use std::sync::{Arc, Mutex};

static KINDS: [Kind; 19] = [
    Kind::of::<acl::Acl>(),
    Kind::of::<consumer_label::AttachLabels>(),
    Kind::of::<auth::Auth<auth::BasicAuth>>(),
    Kind::of::<consumer_restriction::ConsumerRestriction>(),
    Kind::of::<ezoidc::Ezoidc>(),
    Kind::of::<forward_auth::ForwardAuth>(),
    Kind::of::<auth::Auth<auth::HmacAuth>>(),
    Kind::of::<ip_restriction::IpRestriction>(),
    Kind::of::<auth::Auth<auth::JwtAuth>>(),
    Kind::of::<auth::Auth<auth::KeyAuth>>(),
    Kind::of::<limit::LimitConn>(),
    Kind::of::<limit::LimitCount>(),
    Kind::of::<limit::LimitReq>(),
    Kind::of::<auth::MultiAuth>(),
    Kind::of::<opa::Opa>(),
    Kind::of::<oidc::OpenIdConnect>(),
    Kind::of::<public_api::PublicApi>(),
    Kind::of::<uri_blocker::UriBlocker>(),
    Kind::of::<limit::Workflow>(),
];

/// APISIX's plugins that refuse no request: they change, copy or record what is proxied. So do its
/// loggers.
const PROXY_ONLY: [&str; 18] = [
    "api-breaker",
    "brotli",
    "cors",
    "grpc-transcode",
    "grpc-web",
    "gzip",
    "opentelemetry",
    "prometheus",
    "proxy-buffering",
    "proxy-cache",
    "proxy-control",
    "proxy-mirror",
    "proxy-rewrite",
    "request-id",
    "response-rewrite",
    "skywalking",
    "traffic-split",
    "zipkin",
];

pub fn names() -> impl Iterator<Item = &'static str> {
    KINDS.iter().map(|kind| kind.name)
}

/// Of each plugin's settings, by its name. Those that only proxy take anything.
pub fn schemas(generator: &mut SchemaGenerator) -> Vec<(&'static str, Schema)> {
    let own = KINDS.iter().map(|kind| (kind.name, (kind.schema)(generator)));
    own.chain(PROXY_ONLY.into_iter().chain(["syslog"]).map(|name| (name, true.into()))).collect()
}

pub fn is_proxy_only(name: &str) -> bool {
    PROXY_ONLY.contains(&name) || name.ends_with("-logger") || name == "syslog"
}

/// What plugins are made with. A snapshot keeps it, for those that Envoy's routes bring and those
/// that wait for a secret.
#[derive(Clone)]
pub struct Toolkit {
    pub verifier: Arc<Verifier>,
    /// `None` if it has errors. A file without `policy` has an empty one.
    pub policy: Option<Arc<VariablePolicy>>,
    pub has_policy: bool,
    pub library: Arc<Mutex<opa::Library>>,
    pub quota_headers: Arc<limit::QuotaHeaders>,
    /// Whether policies record why their rules fail.
    pub traced: bool,
    /// Whether the plugins are a candidate's, which must leave no trace in those that serve.
    pub is_rehearsal: bool,
}

/// The object that lists a plugin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Owner {
    /// Such as `route` or `consumer`.
    pub kind: &'static str,
    pub id: Arc<str>,
}

impl Owner {
    pub const CONSUMER: &str = "consumer";
    pub const GROUP: &str = "consumer_group";
    pub const GLOBAL: &str = "global_rule";
}

/// One plugin's settings while they are read.
pub struct Loading<'a> {
    pub part: Part,
    pub owner: &'a Owner,
    pub toolkit: &'a Arc<Toolkit>,
    /// The text of the file, if it is at hand.
    pub source: &'a str,
    pub found: &'a mut Diagnostics,
}

impl Loading<'_> {
    /// Reports an error at one of the plugin's keys.
    pub fn fail<T>(
        &mut self,
        key: &str,
        message: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Option<T> {
        self.found.push(self.part.error(key, message, remedy));
        None
    }

    pub fn warn(&mut self, key: &str, message: impl Into<String>, remedy: impl Into<String>) {
        self.found.push(self.part.warning(key, message, remedy));
    }

    pub fn redis(&self, settings: RedisSettings) -> Arc<Redis> {
        if self.toolkit.is_rehearsal { Redis::apart(settings) } else { Redis::with(settings) }
    }

    /// The timeout that `key` gives. `None` only after an error has been reported.
    pub fn milliseconds(&mut self, key: &str, given: u64) -> Option<std::time::Duration> {
        if !(1..=60_000).contains(&given) {
            return self.fail(
                key,
                format!("`{key}` is out of range"),
                "give 1 to 60000 milliseconds",
            );
        }
        Some(std::time::Duration::from_millis(given))
    }

    /// For a plugin inside this one.
    pub(super) fn inner<P: Load>(&mut self, part: Part) -> Option<P> {
        Loading { part, found: self.found, ..*self }.plugin()
    }

    fn plugin<P: Load>(&mut self) -> Option<P> {
        for key in P::MISPLACED.iter().filter(|key| self.part.has(key)) {
            let message =
                format!("`{key}` belongs in a consumer's credential, and is ignored here");
            self.found.push(self.part.warning(key, message, "remove it"));
        }
        P::load(self.part.without(P::MISPLACED).decode(self.found)?, self)
    }
}

pub struct Kind {
    pub name: &'static str,
    pub stages: &'static [Stage],
    pub vouches: bool,
    pub reads_policies: bool,
    priority: i64,
    load: fn(&mut Loading<'_>) -> Option<Arc<dyn Plugin>>,
    /// For settings that still hold references.
    validate: fn(&Part, &mut Diagnostics),
    entrances: fn(&Part) -> Vec<Entrance>,
    schema: fn(&mut SchemaGenerator) -> Schema,
}

impl Kind {
    const fn of<P: Load>() -> Self {
        Self {
            name: P::NAME,
            stages: P::STAGES,
            vouches: P::VOUCHES,
            reads_policies: P::READS_POLICIES,
            priority: P::PRIORITY,
            entrances: P::entrances,
            schema: <P::Settings as JsonSchema>::json_schema,
            load: |loading| Some(Arc::new(loading.plugin::<P>()?)),
            validate: |part, found| {
                part.without(P::MISPLACED).validate::<P::Settings>(found, references::is_reference)
            },
        }
    }

    fn find(loading: &mut Loading<'_>) -> Option<&'static Self> {
        let (name, owner) = (loading.part.key().to_owned(), loading.owner.kind);
        let Some(kind) = KINDS.iter().find(|kind| kind.name == name) else {
            let remedy = match &*name {
                "real-ip" => "set `authz.trusted_hops` instead".to_owned(),
                lua if lua.starts_with("serverless") => {
                    "ezauthz runs no Lua; write the rule in Rego, for the `opa` plugin".to_owned()
                }
                _ => suggest(
                    &name,
                    names().chain(PROXY_ONLY),
                    format!("use one of: {}", names().collect::<Vec<_>>().join(", ")),
                ),
            };
            return loading.fail("", format!("there is no plugin `{name}`"), remedy);
        };
        let is_callers = [Owner::CONSUMER, Owner::GROUP].contains(&owner);
        let is_endpoint = kind.name == public_api::PublicApi::NAME;
        if (is_callers
            && matches!(kind.stages.first(), Some(Stage::Authenticate | Stage::Identify)))
            || (is_endpoint && (is_callers || owner == Owner::GLOBAL))
        {
            return loading.fail(
                "",
                format!("a {owner} cannot have `{name}`"),
                "put it on a route or a service",
            );
        }
        Some(kind)
    }
}

/// A plugin as one object lists it.
pub struct Configured {
    pub kind: &'static Kind,
    pub meta: Meta,
    /// Empty if it is disabled.
    pub entrances: Vec<Entrance>,
    made: Made,
}

enum Made {
    Ready(Arc<dyn Plugin>),
    /// From the values that its references have at the time.
    Late(Box<Late>),
}

struct Late {
    settings: Pending,
    owner: Owner,
    toolkit: Arc<Toolkit>,
    plugin: Derived<Result<Arc<dyn Plugin>, String>>,
}

impl Configured {
    /// The key of `loading.part` names the plugin. `None` only after an error has been reported.
    pub fn load(mut loading: Loading<'_>, resolver: Option<&Resolver<'_>>) -> Option<Self> {
        let kind = Kind::find(&mut loading)?;
        let meta = Meta::load(&loading.part, loading.found);
        let only_refuses = kind
            .stages
            .iter()
            .all(|stage| [Stage::Screen, Stage::Authorize, Stage::Limit].contains(stage));
        if meta.as_ref().is_some_and(|meta| meta.is_dry_run) && !only_refuses {
            let message = format!(
                "`{}` cannot have `dry_run`, which is for access and limit plugins",
                kind.name
            );
            return loading.fail("_meta", message, "try the change with `shadow`");
        }
        let settings = loading.part.without(&Meta::KEYS);
        let resolved =
            resolver.map(|resolver| (resolver.resolve(&settings, loading.found), resolver.store));
        let entrances = (kind.entrances)(match &resolved {
            None => &settings,
            Some((Resolved::Now(part), _)) => part,
            Some((Resolved::Later(pending), _)) => pending.unresolved(),
        });
        let made = match resolved {
            None => Made::Ready((kind.load)(&mut Loading { part: settings, ..loading })?),
            Some((Resolved::Now(part), _)) => {
                Made::Ready((kind.load)(&mut Loading { part, ..loading })?)
            }
            Some((Resolved::Later(settings), store)) => {
                (kind.validate)(settings.unresolved(), loading.found);
                let (owner, toolkit) = (loading.owner.clone(), loading.toolkit.clone());
                Made::Late(Box::new(Late {
                    settings,
                    owner,
                    toolkit,
                    plugin: Derived::new(store.clone()),
                }))
            }
        };
        let meta = meta?;
        Some(Self {
            kind,
            entrances: if meta.disabled { Vec::new() } else { entrances },
            meta,
            made,
        })
    }

    /// The `ezoidc` plugin with its defaults.
    pub fn ezoidc(verifier: Arc<Verifier>, policy: Arc<VariablePolicy>) -> Self {
        static KIND: Kind = Kind::of::<ezoidc::Ezoidc>();
        let plugin = ezoidc::Ezoidc::new(verifier, policy, ezoidc::Settings::default());
        Self {
            kind: &KIND,
            meta: Meta::default(),
            entrances: Vec::new(),
            made: Made::Ready(Arc::new(plugin)),
        }
    }

    pub fn priority(&self) -> i64 {
        self.meta.priority.unwrap_or(self.kind.priority)
    }

    pub fn plugin(&self) -> Result<Arc<dyn Plugin>, Refusal> {
        let late = match &self.made {
            Made::Ready(plugin) => return Ok(plugin.clone()),
            Made::Late(late) => late,
        };
        let make = || {
            let part = late
                .settings
                .current()
                .map_err(|reference| format!("`{reference}` has no value"))?;
            let found = &mut Diagnostics::default();
            let plugin = (self.kind.load)(&mut Loading {
                part,
                owner: &late.owner,
                toolkit: &late.toolkit,
                source: "",
                found,
            });
            plugin.filter(|_| !found.has_errors()).ok_or_else(|| found.in_one_line())
        };
        late.plugin.get(make).map_err(|why| {
            Reason::SecretUnavailable
                .because("a secret is not available")
                .detail(format!("`{}`: {why}", self.kind.name))
        })
    }

    /// Whether its settings wait for a reference.
    pub fn is_late(&self) -> bool {
        matches!(self.made, Made::Late(_))
    }

    pub fn sharings(&self) -> Vec<limit::Sharing> {
        if let Made::Ready(plugin) = &self.made { plugin.sharings() } else { Vec::new() }
    }

    pub fn longest_wait(&self) -> std::time::Duration {
        match &self.made {
            Made::Ready(plugin) if !self.meta.disabled && !self.meta.is_dry_run => {
                plugin.longest_wait()
            }
            _ => std::time::Duration::ZERO,
        }
    }

    /// One that waits for a secret is given the benefit of the doubt.
    pub fn is_guard(&self) -> bool {
        let guards = if let Made::Ready(plugin) = &self.made { plugin.is_guard() } else { true };
        guards && !self.meta.disabled && !self.meta.is_dry_run && self.meta.filter.is_none()
    }
}
