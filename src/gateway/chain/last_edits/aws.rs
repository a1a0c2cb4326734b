//! Signs a request again with AWS Signature Version 4, for the service and region that the client
//! signed for. The client's signature proves nothing: it is made with dummy keys.

use super::aws_credentials;
use super::query::ESCAPED;
use crate::base::format::aws_signature::AwsSignature;
use crate::base::secret::Secret;
use crate::gateway::upstream::Delivery;
use crate::model::decision::RequestEdits;
use crate::model::forwarding::OWN_HEADERS;
use crate::model::refusal::{Reason, Refusal};
use crate::model::replay_gaps;
use crate::model::request::{Http, is_framing_header};
use crate::model::scrubbing::{Injected, Place};
use crate::policy::variables::Variable;
use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningInstructions,
    SigningSettings, UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use bytes::Bytes;
use percent_encoding::{percent_decode_str, percent_encode};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

const PAYLOAD_HEADER: &str = "x-amz-content-sha256";
const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";
const UNSIGNED_CHUNKS: &str = "STREAMING-UNSIGNED-PAYLOAD-TRAILER";

/// The headers that a proxy or the scrubber may change after the Check, besides the framing ones.
const UNSTABLE: [&str; 13] = [
    "accept-encoding",
    "baggage",
    "cookie",
    "expect",
    "forwarded",
    "grpc-accept-encoding",
    "grpc-timeout",
    "sec-websocket-extensions",
    "traceparent",
    "tracestate",
    "trailer",
    "via",
    "x-request-id",
];
const UNSTABLE_PREFIXES: [&str; 5] = ["proxy-", "x-b3-", "x-envoy-", "x-forwarded-", OWN_HEADERS];

/// A request that can be signed, and the credentials to sign it with.
pub struct AwsSigning {
    credentials: Credentials,
    payload: Payload,
    /// The variable's name, if its key id and session token are scrubbed from the response.
    scrubbed_as: Option<Arc<str>>,
}

enum Payload {
    /// A digest or a keyword for [`PAYLOAD_HEADER`]. The service checks a digest against the body.
    Stated(String),
    Body(Bytes),
}

impl AwsSigning {
    /// The headers that signing sets or removes.
    pub const HEADERS: [&str; 4] =
        ["authorization", PAYLOAD_HEADER, "x-amz-date", "x-amz-security-token"];

    /// Whether signing this request takes its body. For S3 it never does.
    pub fn needs_body(http: &Http) -> bool {
        let signature = http.header("authorization").and_then(AwsSignature::parse);
        signature.is_some_and(|it| !it.is_for_s3()) && http.header(PAYLOAD_HEADER).is_none()
    }

    pub fn new(variable: &Variable, value: &Secret, http: &Http) -> Result<Self, Refusal> {
        let scrubbed_as = variable.is_scrubbed().then(|| variable.name.clone());
        let variable = &variable.name;
        let signature = signature(http)?;
        // The client's own signature would have shown the loss. Ours would hide it.
        let is_lost = |name: &str| name.starts_with("x-amz-") && http.header(name).is_none();
        if signature.signed_headers().any(is_lost) {
            return Err(Refusal::misconfigured(
                "an `x-amz-` header that the client signed is missing; the proxy must pass all of them, and may drop one with `_` in its name",
            ));
        }
        let payload = payload(http)?;
        let credentials = aws_credentials::parse(value.expose()).map_err(|why| {
            Reason::VariableUnavailable.because("a variable is not available").detail(format!(
                "variable `{variable}` has `as: aws_sigv4`, and {why}; give it JSON with `AccessKeyId` and `SecretAccessKey`"
            ))
        })?;
        Ok(Self { credentials, payload, scrubbed_as })
    }

    /// Adds the signature to `edits`, which must otherwise be complete.
    pub(super) fn sign(
        self,
        target: &str,
        http: &Http,
        now: SystemTime,
        edits: &mut RequestEdits,
    ) -> Result<(), Refusal> {
        if edits.forwarding.as_ref().is_some_and(|to| Delivery::sends_node_as_host(&to.delivery)) {
            return Err(Refusal::misconfigured(
                "`as: aws_sigv4` signs the host, which `pass_host: node` picks later; use `pass_host: rewrite` and `upstream_host`",
            ));
        }
        let signature = signature(http)?;
        Self::HEADERS.into_iter().for_each(|name| edits.remove_header(name));
        let (variable, credentials) = (self.scrubbed_as.clone(), self.credentials.clone());
        let signed = self.instructions(&signature, target, &Outgoing { http, edits }, now);
        // The signer's errors may quote the request, which now has secrets in it.
        let signed = signed.ok_or(Reason::BadRequest.because(
            "the request cannot be signed for AWS; percent-encode its path and query, and use ASCII in its headers",
        ))?;
        edits.injected.retain(
            |it| !matches!(&it.place, Place::Header(name) if Self::HEADERS.contains(&&**name)),
        );
        // The secret key itself is never sent.
        let sent = [Some(credentials.access_key_id()), credentials.session_token()];
        for (name, text) in signed.headers() {
            edits.set_header(name.into(), Secret::new(text));
            for (variable, secret) in
                sent.iter().filter_map(|secret| variable.as_ref().zip(*secret))
            {
                edits.injected.extend(Injected::find(
                    variable,
                    &Place::Header(name.into()),
                    false,
                    text,
                    secret,
                ));
            }
        }
        Ok(())
    }

    fn instructions(
        self,
        signature: &AwsSignature<'_>,
        target: &str,
        request: &Outgoing<'_>,
        now: SystemTime,
    ) -> Option<SigningInstructions> {
        let mut settings = SigningSettings::default();
        let mut target = target.to_owned();
        if signature.is_for_s3() {
            settings.percent_encoding_mode = PercentEncodingMode::Single;
            settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
            target = as_s3_reads_it(&target);
        }
        let body = match &self.payload {
            Payload::Stated(text) => {
                settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
                SignableBody::Precomputed(text.clone())
            }
            Payload::Body(bytes) => SignableBody::Bytes(bytes),
        };
        let identity = self.credentials.into();
        let params = SigningParams::builder()
            .identity(&identity)
            .region(signature.region)
            .name(signature.service)
            .time(now)
            .settings(settings)
            .build();
        let sent = &request.http.sent;
        let method = request.edited(":method").unwrap_or(&sent.method);
        let host = request.edited(":authority").or(request.edited("host"));
        let lines = request
            .names_to_sign(signature)
            .into_iter()
            .flat_map(|name| request.values(name).into_iter().map(move |value| (name, value)));
        let lines = lines.chain([("host", host.unwrap_or(&sent.authority))]);
        // The signer takes only the path and query from the URL, since `lines` has the host.
        let request = SignableRequest::new(method, format!("https://host{target}"), lines, body);
        Some(sign(request.ok()?, &params.ok()?.into()).ok()?.into_parts().0)
    }
}

/// The client's signature, or a refusal that tells the client how to make one that we can redo.
fn signature(http: &Http) -> Result<AwsSignature<'_>, Refusal> {
    let header = http.header("authorization").unwrap_or_default();
    AwsSignature::parse(header).ok_or_else(|| {
        replay_gaps::mark_if_redacted(header);
        let has = |name| http.parameter(name).is_some();
        Reason::BadRequest.because(if header.starts_with("AWS4-ECDSA-") {
            "SigV4a cannot be signed again; use a regional endpoint, and Signature Version 4"
        } else if has("X-Amz-Signature") || has("AWSAccessKeyId") {
            "a presigned URL cannot be signed again; have the SDK send the request itself"
        } else {
            "the request has no AWS signature; sign it with Signature Version 4, using any keys"
        })
    })
}

fn payload(http: &Http) -> Result<Payload, Refusal> {
    if AwsSigning::needs_body(http) {
        return http.exact_body("`as: aws_sigv4`, for a service other than S3,").map(Payload::Body);
    }
    let stated = http.header(PAYLOAD_HEADER).unwrap_or(UNSIGNED_PAYLOAD);
    let is_digest = stated.len() == 64 && stated.bytes().all(|byte| byte.is_ascii_hexdigit());
    if is_digest || [UNSIGNED_PAYLOAD, UNSIGNED_CHUNKS].contains(&stated) {
        return Ok(Payload::Stated(stated.to_owned()));
    }
    Err(Reason::BadRequest.because(if stated.starts_with("STREAMING-") {
        "signed chunks cannot be signed again; use an https:// endpoint, or turn off chunked encoding or payload signing in the SDK"
    } else {
        "X-Amz-Content-Sha256 must be a SHA-256 digest in hex, or UNSIGNED-PAYLOAD"
    }))
}

/// S3 decodes a path and encodes it again before it checks the signature, so `=` counts as `%3D`.
fn as_s3_reads_it(target: &str) -> String {
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let segments = path.split('/').map(|segment| {
        percent_encode(&percent_decode_str(segment).collect::<Vec<u8>>(), ESCAPED).to_string()
    });
    segments.collect::<Vec<_>>().join("/") + query
}

/// The client's headers with the plugins' edits.
struct Outgoing<'a> {
    http: &'a Http,
    edits: &'a RequestEdits,
}

impl<'a> Outgoing<'a> {
    fn edited(&self, name: &str) -> Option<&'a str> {
        self.edits.set.iter().rfind(|(set, _)| **set == *name).map(|(_, text)| &**text.expose())
    }

    fn values(&self, name: &str) -> Vec<&'a str> {
        match self.edited(name) {
            Some(text) => vec![text],
            None if self.edits.remove.iter().any(|removed| removed == name) => Vec::new(),
            None => self.http.header_values(name),
        }
    }

    /// The headers that AWS demands in a signature, and the stable ones that the client signed.
    fn names_to_sign(&self, signature: &AwsSignature<'_>) -> BTreeSet<&'a str> {
        let by_client: BTreeSet<&str> = signature.signed_headers().collect();
        let is_stable = |name: &str| {
            !is_framing_header(name)
                && !UNSTABLE.contains(&name)
                && !UNSTABLE_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
        };
        let set = self.edits.set.iter().map(|(name, _)| &**name);
        let all = self.http.headers().map(|(name, _)| name).chain(set);
        all.filter(|name| {
            name.starts_with("x-amz-")
                || *name == "content-type"
                || (by_client.contains(name) && is_stable(name))
        })
        .collect()
    }
}
