//! The parts of a Check's answer that only a managed Envoy gets: the upstream, the edits to the
//! response, and the request for the body.

use super::headers::header;
use super::names::{
    CLUSTER_HEADER, DELIVERY, HASH, NEEDS_BODY, PATH, REQUEST_ID, RESPONSE_EDITS, TUNNEL_TICKET,
};
use crate::model::decision::Record;
use crate::model::forwarding::{Forwarding, ResponseEdits};
use crate::model::request::RequestId;
use envoy_types::pb::envoy::config::core::v3::HeaderValueOption;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{CheckResponse, OkHttpResponse};
use envoy_types::pb::google::protobuf::{Struct, Value, value::Kind};
use serde_json::json;

/// The header that names the request's cluster. Puts the rest in the record's metadata.
pub fn cluster_header(forwarding: &Forwarding, record: &mut Record) -> HeaderValueOption {
    record.metadata.insert(DELIVERY.to_owned(), (*forwarding.delivery).into());
    if !record.response_edits.is_empty() {
        let edits = record.response_edits.iter().map(for_lua).collect();
        record.metadata.insert(RESPONSE_EDITS.to_owned(), edits);
    }
    record.metadata.extend(forwarding.hash.map(|hash| (HASH.to_owned(), hash.to_string().into())));
    let ticket = forwarding.tunnel_ticket.as_ref().map(|ticket| (&**ticket.expose()).into());
    record.metadata.extend(ticket.map(|ticket| (TUNNEL_TICKET.to_owned(), ticket)));
    header(CLUSTER_HEADER, forwarding.cluster.to_string())
}

/// The form that `resources/response_edits.lua` reads.
fn for_lua(ResponseEdits { statuses, add, set, remove }: &ResponseEdits) -> serde_json::Value {
    let ranges = statuses.as_deref().unwrap_or(&[100..=999]).iter();
    let ranges: Vec<_> = ranges.map(|range| [range.start(), range.end()]).collect();
    json!({"statuses": ranges, "add": add, "set": set, "remove": remove})
}

/// Gives the access log the request's id and the client's path, which Envoy forgets when we
/// rewrite them.
pub fn describe(id: &RequestId, record: &mut Record) {
    record.metadata.insert(REQUEST_ID.to_owned(), id.as_str().into());
    let path = record.path.clone().map(|path| (PATH.to_owned(), path.into()));
    record.metadata.extend(path);
}

/// An answer that turns on the second Check. It names no upstream, so the request can go nowhere
/// without that Check.
pub fn ask_for_body() -> CheckResponse {
    // Envoy picks a route again only after an edit to the headers.
    let edit =
        OkHttpResponse { headers_to_remove: vec![CLUSTER_HEADER.to_owned()], ..<_>::default() };
    let fields = [(NEEDS_BODY.to_owned(), Value { kind: Some(Kind::BoolValue(true)) })].into();
    CheckResponse {
        status: Some(<_>::default()),
        http_response: Some(HttpResponse::OkResponse(edit)),
        dynamic_metadata: Some(Struct { fields }),
    }
}
