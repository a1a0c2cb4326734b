//! AWS Signature Version 4. As in OPA, the method and the query are signed as they are written.

use super::{mac, sha256};
use crate::rego::builtins::call::{Builtin, Call, OrUndefined, Outcome, Stop, pure, require};
use crate::rego::builtins::uri::Uri;
use crate::rego::builtins::{bytes, json};
use crate::rego::{Value, value};
use aws_lc_rs::hmac::HMAC_SHA256;
use std::collections::BTreeMap;

/// The keys of OPA's request object, which is signed here and which `http.send` takes.
pub const HTTP_OPTIONS: [&str; 28] = [
    "method",
    "url",
    "body",
    "raw_body",
    "headers",
    "timeout",
    "enable_redirect",
    "raise_error",
    "max_retry_attempts",
    "force_json_decode",
    "force_yaml_decode",
    "cache",
    "caching_mode",
    "cache_ignored_headers",
    "force_cache",
    "force_cache_duration_seconds",
    "tls_use_system_certs",
    "tls_insecure_skip_verify",
    "tls_server_name",
    "tls_ca_cert",
    "tls_ca_cert_file",
    "tls_ca_cert_env_variable",
    "tls_client_cert",
    "tls_client_cert_file",
    "tls_client_cert_env_variable",
    "tls_client_key",
    "tls_client_key_file",
    "tls_client_key_env_variable",
];

/// Headers left out of the signature, because a proxy may change them.
const UNSIGNED_HEADERS: [&str; 3] = ["authorization", "user-agent", "x-amzn-trace-id"];

const TWICE: Stop =
    Stop::Unsupported("two headers to sign differ only in case; see docs/reference/rego.md");

pub const ALL: &[Builtin] = &[pure("providers.aws.sign_req", 3, sign)];

fn sign(call: &mut Call<'_>) -> Outcome {
    let (request, account) = (call.object(0)?, call.object(1)?);
    let text = |object, key| value::get(object, key).and_then(value::as_str).or_undefined();
    let is_option = |key| value::as_str(key).is_some_and(|key| HTTP_OPTIONS.contains(&key));
    require(value::fields(request).all(|(key, _)| is_option(key)))?;
    let (service, region) = (text(account, "aws_service")?, text(account, "aws_region")?);
    let uri = Uri::parse(text(request, "url")?)?;
    let time = chrono::DateTime::from_timestamp_nanos(call.int(2)?);
    let (stamp, day) =
        (time.format("%Y%m%dT%H%M%SZ").to_string(), time.format("%Y%m%d").to_string());

    let body = text(request, "raw_body")
        .map(str::to_owned)
        .ok()
        .or_else(|| value::get(request, "body").map(json::marshal));
    let payload = match value::get(account, "disable_payload_signing").map(Value::as_bool) {
        Some(Ok(true)) => "UNSIGNED-PAYLOAD".to_owned(),
        None | Some(Ok(false)) => sha256(&bytes::of(&body.unwrap_or_default())),
        Some(Err(_)) => return Err(Stop::Undefined),
    };
    let added = [
        ("host", Some(uri.host)),
        ("x-amz-date", Some(stamp.as_str())),
        (
            "x-amz-content-sha256",
            Some(payload.as_str()).filter(|_| matches!(service, "s3" | "glacier")),
        ),
        (
            "x-amz-security-token",
            text(account, "aws_session_token").ok().filter(|token| !token.is_empty()),
        ),
    ];
    let added = added.into_iter().filter_map(|(name, text)| Some((name, text?)));
    let headers = value::get(request, "headers");
    require(headers.is_none_or(|given| matches!(given, Value::Object(_))))?;
    // A value that is not a string counts as empty.
    let given = || {
        let fields = headers.into_iter().flat_map(value::fields);
        fields.map(|(name, text)| (name, value::as_str(text).unwrap_or_default()))
    };
    let mut signed: BTreeMap<String, &str> =
        given().map(|(name, text)| (value::plain_text(name).to_lowercase(), text)).collect();
    (signed.len() == given().count()).then_some(()).ok_or(TWICE)?;
    for (name, text) in added.clone() {
        signed.entry(name.to_owned()).or_insert(text);
    }
    signed.retain(|name, _| !UNSIGNED_HEADERS.contains(&name.as_str()));

    let names = signed.keys().map(String::as_str).collect::<Vec<_>>().join(";");
    let lines: String = signed.iter().map(|(name, text)| format!("{name}:{text}\n")).collect();
    let canonical =
        [text(request, "method")?, &uri.escaped_path(), uri.query, &lines, &names, &payload]
            .join("\n");
    let scope = [day.as_str(), region, service, "aws4_request"];
    let summary =
        ["AWS4-HMAC-SHA256", &stamp, &scope.join("/"), &sha256(canonical.as_bytes())].join("\n");
    let secret = format!("AWS4{}", text(account, "aws_secret_access_key")?).into_bytes();
    let signature = scope
        .into_iter()
        .chain([summary.as_str()])
        .fold(secret, |key, part| mac(HMAC_SHA256, &key, part.as_bytes()));
    let authorization = format!(
        "AWS4-HMAC-SHA256 Credential={}/{},SignedHeaders={names},Signature={}",
        text(account, "aws_access_key")?,
        scope.join("/"),
        hex::encode(signature)
    );

    let added = added
        .chain([("Authorization", authorization.as_str())])
        .map(|(name, text)| (name.into(), text.into()));
    let headers = value::object::<Value, Value>(
        given().map(|(name, text)| (name.clone(), text.into())).chain(added),
    );
    Ok(value::object(
        value::fields(request)
            .map(|(key, field)| (key.clone(), field.clone()))
            .chain([("headers".into(), headers)]),
    ))
}
