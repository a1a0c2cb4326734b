//! APISIX's Admin API, `/apisix/admin`: dispatches by path and method, and plans the writes.

use super::listing::{self, ObjectOrigin};
use super::request::status_of;
use super::request::{AdminRequest, AdminResponse, AdminResult, not_found, read_only, unmasked};
use super::{bodies, generated};
use crate::base::format::json::plain_text;
use crate::base::format::time::since_1970;
use crate::base::redact::restore_json;
use crate::config::KnownSecrets;
use crate::control::writer::{AdminError, View, WriteResult};
use crate::gateway::plugins::PLUGINS;
use crate::store::{CREDENTIALS, Change, Collection, Key, check_id};
use http::{Method, StatusCode};
use serde_json::{Value, json};
use std::time::SystemTime;

/// The fields that name an object of another collection.
const REFERENCES: [(&str, Collection); 3] = [
    ("service_id", Collection::Services),
    ("plugin_config_id", Collection::PluginConfigs),
    ("group_id", Collection::ConsumerGroups),
];

pub fn refusal(error: &AdminError) -> AdminResponse {
    let message = error.to_string();
    let body = match error {
        AdminError::Unauthorized(_) => {
            json!({"error_msg": "failed to check token", "description": message})
        }
        AdminError::NoSuchObject => json!({"message": message}),
        _ => json!({"error_msg": message}),
    };
    AdminResponse::json(status_of(error), &body)
}

/// The collection, object or field that a request's path addresses.
struct Target {
    /// The collection, and an id prefix such as `vault/` that narrows it.
    start: Key,
    id: Option<String>,
    /// The path of a field inside the object, for `PATCH`.
    inner: Vec<String>,
}

impl Target {
    fn parse(path: &[&str]) -> Result<Self, AdminError> {
        let (start, rest) = match path {
            ["consumers", name, "credentials", rest @ ..] => (Key::credentials_of(name), rest),
            ["secrets", "vault", rest @ ..] => (Collection::Secrets.key("vault/"), rest),
            ["secrets", _, ..] => {
                return Err(AdminError::bad("only Vault is supported: use /secrets/vault/ID"));
            }
            [name, rest @ ..] => {
                let known =
                    Collection::OBJECTS.into_iter().filter(|one| *one != Collection::Credentials);
                let collection =
                    known.clone().find(|one| one.name() == *name).ok_or_else(|| {
                        let names = known.map(Collection::name).collect::<Vec<_>>().join(", ");
                        not_found(format!("Unsupported resource type: {name}; ezauthz has {names}"))
                    })?;
                (collection.key(""), rest)
            }
            [] => return Err(not_found("name a resource, such as /apisix/admin/routes")),
        };
        let mut rest = rest.iter().map(|segment| (*segment).to_owned());
        Ok(Self { start, id: rest.next(), inner: rest.collect() })
    }

    fn key(&self, id: &str) -> Result<Key, AdminError> {
        let has_only_dots = id.trim_matches('.').is_empty();
        if let Some(remedy) = check_id(id).err().or(has_only_dots.then_some("use more than dots")) {
            return Err(AdminError::bad(format!("the id is not valid; {remedy}")));
        }
        Ok(self.start.collection.key(format!("{}{id}", self.start.id)))
    }

    fn own_key(&self) -> Result<Key, AdminError> {
        let field = self.start.collection.id_field();
        self.key(self.id.as_deref().ok_or_else(|| AdminError::bad(format!("missing {field}")))?)
    }

    /// For a credential, checks that its consumer exists and, on a write, is not from the file.
    fn check_consumer(&self, view: &View, is_write: bool) -> Result<(), AdminError> {
        let Some(name) = self.start.id.strip_suffix(CREDENTIALS) else { return Ok(()) };
        let consumer = Collection::Consumers.key(name);
        match listing::find(view, &consumer).ok_or_else(|| not_found("consumer not found"))? {
            ObjectOrigin::File(fragment) if is_write => {
                Err(read_only(consumer, fragment.location()))
            }
            _ => Ok(()),
        }
    }
}

pub async fn answer(request: AdminRequest) -> AdminResult {
    let path: Vec<&str> = request.path.iter().map(String::as_str).collect();
    match (&request.method, path.as_slice()) {
        (&Method::GET, []) => return Ok(AdminResponse(StatusCode::OK, String::new())),
        (&Method::GET, ["plugins", "list"]) => {
            return Ok(AdminResponse::json(StatusCode::OK, &PLUGINS.names().collect()));
        }
        (_, ["plugins" | "schema", ..]) => {
            return Err(not_found(
                "only GET /plugins/list is served; `ezauthz schema` prints the plugins' schemas",
            ));
        }
        _ => {}
    }
    let target = Target::parse(&path)?;
    if request.query.contains_key("ttl") {
        return Err(AdminError::bad(
            "`ttl` is not supported; delete the object, or give a credential `expires_at`",
        ));
    } else if !target.inner.is_empty() && request.method != Method::PATCH {
        return Err(AdminError::NoSuchObject);
    }
    let collection = target.start.collection;
    let result = match request.method {
        Method::GET => {
            target.check_consumer(&request.view, false)?;
            return match &target.id {
                Some(id) => {
                    listing::one(&request.view, &collection.key(format!("{}{id}", target.start.id)))
                }
                None => request.read(move |request| listing::list(&request, &target.start)).await,
            };
        }
        Method::PUT => {
            let (key, object) = named(&target, bodies::parse(&request.body)?)?;
            request
                .write(move |view| put(view, &Method::PUT, &target, &key, object.clone()))
                .await?
        }
        Method::POST
            if [
                Collection::Routes,
                Collection::Services,
                Collection::Upstreams,
                Collection::Ssls,
            ]
            .contains(&collection) =>
        {
            let object = bodies::parse(&request.body)?;
            if target.id.is_some() || object.get("id").is_some() {
                return Err(AdminError::bad("POST makes the id; use PUT to choose one"));
            }
            let plan = move |view: &View| {
                let mut keys =
                    (view.stored.revision + 1..).map(|n| collection.key(format!("{n:020}")));
                let key = keys
                    .find(|key| listing::find(view, key).is_none())
                    .ok_or(AdminError::NoSuchObject)?;
                put(view, &Method::POST, &target, &key, object.clone())
            };
            request.write(plan).await?
        }
        Method::PATCH => {
            let (key, patch) = (target.own_key()?, bodies::parse(&request.body)?);
            let plan = move |view: &View| {
                let object = patched(
                    stored(view, &key)?.ok_or(AdminError::NoSuchObject)?,
                    &target.inner,
                    &patch,
                )?;
                put(view, &Method::PATCH, &target, &key, named(&target, object)?.1)
            };
            request.write(plan).await?
        }
        Method::DELETE => {
            let key = target.own_key()?;
            let is_forced = request.query.get("force").is_some_and(|force| force == "true");
            let reply = json!({"deleted": "1", "key": format!("/apisix/{key}")});
            request.write(move |view| delete(view, &key, is_forced)).await?;
            return Ok(AdminResponse::json(StatusCode::OK, &reply));
        }
        _ => return Err(request.wrong_method(collection.name())),
    };
    reply(&result, &KnownSecrets::of(&request.view.compiled)).ok_or(AdminError::NoSuchObject)
}

fn reply(result: &WriteResult, secrets: &KnownSecrets<'_>) -> Option<AdminResponse> {
    let (key, _) = result.changes.first()?;
    let item = ObjectOrigin::Store(result.after.entries.get(key)?).item(key, secrets);
    let warnings = result.own_warnings().map(|it| format!("{}; {}", it.message, it.remedy));
    let warnings = Some(warnings.collect::<Vec<_>>()).filter(|warnings| !warnings.is_empty());
    let fields = [("key", item.key.into()), ("value", item.value)];
    let body: Value =
        fields.into_iter().chain(warnings.map(|all| ("warnings", all.into()))).collect();
    let is_new = !result.before.entries.contains_key(key);
    Some(AdminResponse::json(if is_new { StatusCode::CREATED } else { StatusCode::OK }, &body))
}

/// Finds the object's key from the id in the path or the body. If both have one, they must agree.
fn named(target: &Target, object: Value) -> Result<(Key, Value), AdminError> {
    let field = target.start.collection.id_field();
    let given = object.get(field).filter(|id| !id.is_null()).map(plain_text);
    let given = given.as_deref().map(|id| id.strip_prefix(&*target.start.id).unwrap_or(id));
    let key = match (target.id.as_deref(), given) {
        (Some(id), Some(given)) if id != given => {
            return Err(AdminError::bad(format!(
                "wrong {field}: the body has another than the path"
            )));
        }
        (None, Some(given))
            if target.start.collection != Collection::Secrets || !target.start.id.is_empty() =>
        {
            target.key(given)?
        }
        _ => target.own_key()?,
    };
    Ok((key, object))
}

/// The stored object at `key`. Fails for an object from the file, which is read-only.
fn stored(view: &View, key: &Key) -> Result<Option<Value>, AdminError> {
    match listing::find(view, key) {
        Some(ObjectOrigin::File(fragment)) => Err(read_only(key, fragment.location())),
        Some(ObjectOrigin::Store(entry)) => {
            Ok(Some(serde_json::from_str(&entry.json).unwrap_or_default()))
        }
        None => Ok(None),
    }
}

fn patched(mut object: Value, inner: &[String], patch: &Value) -> Result<Value, AdminError> {
    let Some((last, parents)) = inner.split_last() else {
        json_patch::merge(&mut object, patch);
        return Ok(object);
    };
    let parent = parents.iter().try_fold(&mut object, |part, key| part.get_mut(key));
    let parent = parent.and_then(Value::as_object_mut);
    let parent =
        parent.ok_or_else(|| not_found(format!("invalid sub-path: /{}", parents.join("/"))))?;
    match patch {
        Value::Null => parent.remove(last),
        _ => parent.insert(last.clone(), patch.clone()),
    };
    Ok(object)
}

fn put(
    view: &View,
    method: &Method,
    target: &Target,
    key: &Key,
    mut object: Value,
) -> Result<Vec<Change>, AdminError> {
    target.check_consumer(view, true)?;
    let earlier = stored(view, key)?.unwrap_or_default();
    let secrets = KnownSecrets::of(&view.compiled);
    restore_json(&mut object, &earlier, &[], &|path, text| secrets.in_object(path, text))
        .map_err(|field| unmasked(&field))?;
    let Value::Object(mut fields) = object else {
        return Err(AdminError::bad("invalid request body: send a JSON object"));
    };
    let has_envoy = view.compiled.has_envoy();
    if key.collection == Collection::Ssls && !has_envoy {
        return Err(AdminError::bad("only a configuration with the `envoy` key uses `ssls`"));
    }
    let upstream = has_envoy.then_some(("upstream_id", Collection::Upstreams));
    for (field, collection) in REFERENCES.into_iter().chain(upstream) {
        let named =
            fields.get(field).filter(|id| !id.is_null()).map(|id| collection.key(plain_text(id)));
        if let Some(named) = named.filter(|named| listing::find(view, named).is_none()) {
            return Err(AdminError::bad(format!(
                "`{field}` names {named}, which does not exist; create it first"
            )));
        }
    }
    if let Some(plugins) = fields.get_mut("plugins") {
        let is_credential =
            matches!(key.collection, Collection::Consumers | Collection::Credentials);
        // A `PATCH` starts from the stored object, so it lacks a secret only if it has removed it.
        let earlier = earlier.get("plugins").filter(|_| *method == Method::PUT);
        generated::complete(plugins, earlier, is_credential);
    }
    let now = since_1970(SystemTime::now()).as_secs();
    fields.extend([
        (key.collection.id_field().to_owned(), key.short_id().into()),
        ("create_time".to_owned(), earlier.get("create_time").cloned().unwrap_or(now.into())),
        ("update_time".to_owned(), now.into()),
    ]);
    Ok(vec![(key.clone(), Some(Value::Object(fields).to_string().into()))])
}

fn delete(view: &View, key: &Key, is_forced: bool) -> Result<Vec<Change>, AdminError> {
    stored(view, key)?.ok_or(AdminError::NoSuchObject)?;
    if let Some(user) = view.compiled.user_of(key).filter(|_| !is_forced) {
        return Err(AdminError::bad(format!(
            "can not delete {key}: {user} is still using it; change that first, or add `?force=true`"
        )));
    }
    let credentials = view.stored.under(Key::credentials_of(&key.id)).map(|(key, _)| key);
    let credentials = credentials.filter(|_| key.collection == Collection::Consumers);
    Ok([key].into_iter().chain(credentials).map(|key| (key.clone(), None)).collect())
}
