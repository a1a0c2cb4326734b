//! The state of one request as it passes through the plugins.

use super::caller::{Caller, User};
use super::consumers::Consumers;
use super::headers::AppendedHeader;
use crate::base::digest::Digest;
use crate::base::erased::Erased;
use crate::base::secret::Secret;
use crate::gateway::expression::Facts;
use crate::gateway::platform::Platform;
use crate::gateway::upstream::Rewrites;
use crate::limits::Lease;
use crate::model::decision::{Record, RequestEdits};
use crate::model::refusal::Refusal;
use crate::model::request::{Consumer, Http, Kind, MatchedRoute, Request};
use crate::model::revocations::Revocations;
use crate::policy::context::PolicyContext;
use crate::token::Identity;
use std::any::Any;
use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock, OnceLock};

/// What plugins pass from one of their stages to the next, each under a type of its own. Values of
/// one type form a queue, because a request may run two instances of a plugin (a global rule's and
/// its route's), in the same order in every stage.
#[derive(Default)]
pub struct PluginState(Vec<Box<dyn Any + Send + Sync>>);

impl PluginState {
    pub fn push(&mut self, value: impl Any + Send + Sync) {
        self.0.push(Box::new(value));
    }

    /// Removes the oldest `T`.
    pub fn take<T: Any>(&mut self) -> Option<Box<T>> {
        let position = self.0.iter().position(|value| value.is::<T>())?;
        self.0.remove(position).downcast().ok()
    }
}

#[expect(clippy::struct_excessive_bools, reason = "independent facts about one request")]
pub struct Exchange<'a> {
    /// The request as the client sent it. Credentials are read from here.
    pub request: &'a Arc<Request>,
    pub matched: &'a MatchedRoute,
    pub consumers: &'a Erased<Consumers>,
    /// The label names of all consumers, computed on first use in each snapshot.
    pub label_names: &'a OnceLock<BTreeSet<Arc<str>>>,
    pub revocations: &'a Revocations,
    pub platform: &'a dyn Platform,
    pub policy_context: &'a PolicyContext<'a>,
    /// What the decision log will say, and the headers that any response gets.
    pub record: &'a mut Record,
    /// The claims of the caller's verified token or login.
    pub identity: Option<Arc<Identity>>,
    /// The caller that the egress proxy has identified. `None` for any other request.
    pub proxy_caller: Option<Arc<Identity>>,
    pub caller: Option<Caller>,
    pub user: Option<User>,
    /// Whether the route's own `consumer-restriction` has found the caller on its `whitelist`.
    pub is_whitelisted: bool,
    /// The edits to the request that goes upstream, if it is allowed.
    pub upstream: RequestEdits,
    /// Whether the Check comes from a managed Envoy.
    pub is_managed: bool,
    /// The further changes to that request, which only a managed Envoy makes.
    pub rewrites: Rewrites,
    /// The headers in `upstream` that were appended to, and so still contain a client's value.
    pub appended_headers: Vec<AppendedHeader>,
    pub state: PluginState,
    /// Whether ezauthz answers the caller with variables, as in a Variables call or in body mode.
    pub returns_variables: bool,
    /// Fingerprints of the named limits that have counted this request, so that none counts twice.
    pub counted: Vec<Digest>,
    /// The limit plugins to skip, because a workflow action has run in their place.
    pub replaced: Vec<&'static str>,
    pub leases: Vec<Lease>,
    /// Whether the plugin that is running has `_meta.dry_run`.
    pub is_dry_run: bool,
    /// Whether the running workflow must skip its limit actions, because the consumer's or group's
    /// workflow overrides them. Its `return` actions still apply.
    pub are_limits_overridden: bool,
    /// Whether each plugin's result is recorded, for `explain`.
    pub is_traced: bool,
}

impl<'a> Exchange<'a> {
    pub fn http(&self) -> Result<&'a Http, Refusal> {
        self.request.as_http().ok_or_else(|| Refusal::internal("a plugin got no HTTP request"))
    }

    pub fn consumer(&self) -> Option<&Consumer> {
        self.caller.as_ref().map(|caller| &*caller.consumer)
    }

    /// Names a verified caller in the record, and refuses it if it is revoked.
    pub fn identify(&mut self, identity: &Identity) -> Result<(), Refusal> {
        self.record.identify(identity);
        identity.screen(self.revocations, self.policy_context.now())
    }

    /// Makes `caller` the request's consumer, and names it in the upstream's headers.
    pub fn admit(&mut self, caller: Caller) {
        static HEADERS: LazyLock<[Arc<str>; 3]> = LazyLock::new(|| {
            ["x-consumer-username", "x-credential-identifier", "x-consumer-custom-id"]
                .map(Arc::from)
        });
        let consumer = &caller.consumer;
        let values =
            [Some(&consumer.username), caller.credential_id.as_ref(), consumer.label("custom_id")];
        self.upstream.set.retain(|(name, _)| !HEADERS.contains(name));
        for (name, text) in HEADERS.iter().zip(values) {
            self.upstream.set.extend(text.map(|text| (name.clone(), Secret::new(text.clone()))));
        }
        self.record.consumer = Some(consumer.username.clone());
        self.caller = Some(caller);
    }

    /// Whether `name` is a consumer label: the caller's consumer has it, or the caller is a
    /// non-anonymous consumer and some other consumer has it.
    pub fn is_consumers_label(&self, name: &str) -> bool {
        let Some(Caller { consumer, is_anonymous, .. }) = &self.caller else { return false };
        let all = || self.label_names.get_or_init(|| self.consumers.label_names().collect());
        consumer.label(name).is_some() || (!is_anonymous && all().contains(name))
    }

    /// The OpenID user, if `consumer_claim` mapped that user to the current consumer.
    pub fn user_as_consumer(&self) -> Option<&User> {
        let name = &self.consumer()?.username;
        self.user.as_ref().filter(|user| user.consumer.as_ref() == Some(name))
    }

    /// The request as earlier plugins have left it: with the consumer's headers, and without
    /// hidden credentials.
    pub fn current(&self) -> Arc<Request> {
        let RequestEdits { set, remove, target, .. } = &self.upstream;
        let is_edited = !set.is_empty() || !remove.is_empty() || target.is_some();
        let Some(mut http) = self.request.http().filter(|_| is_edited).cloned() else {
            return self.request.clone();
        };
        for name in remove.iter().map(String::as_str).chain(set.iter().map(|(name, _)| &**name)) {
            http.sent.headers.remove(name);
            http.sent.repeated.remove(name);
        }
        http.sent
            .headers
            .extend(set.iter().map(|(name, text)| (name.to_string(), text.expose().to_string())));
        if let Some(target) = target {
            http.sent.target.clone_from(target);
            http.sent.headers.get_mut(":path").into_iter().for_each(|path| path.clone_from(target));
        }
        Arc::new(Request { id: self.request.id.clone(), kind: Kind::Check(http) })
    }

    /// The values that expressions read. They reflect the same edits as [`Self::current`], without
    /// copying the request.
    pub fn facts(&self) -> Result<Facts<'_>, Refusal> {
        Ok(Facts {
            http: self.http()?,
            edits: self.request.http().map(|_| &self.upstream),
            request_id: Some(self.request.id.as_str()),
            matched: self.matched,
            consumer: self.consumer(),
            identity: self.identity.as_deref(),
        })
    }
}
