//! The ext_proc messages that `limit-conn`'s streams and the scrubber's have in common.

use super::headers::replacing;
use super::names::CHECK_METADATA;
use crate::server::reply::Reply;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption};
use envoy_types::pb::envoy::service::ext_proc::v3::processing_response::Response as EventResponse;
use envoy_types::pb::envoy::service::ext_proc::v3::{
    HeaderMutation, ImmediateResponse, ProcessingRequest, ProcessingResponse,
};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;
use envoy_types::pb::google::protobuf::value::Kind;

/// The text that the Check has put in its metadata under `key`.
pub fn ticket_text<'a>(first: &'a ProcessingRequest, key: &str) -> Option<&'a str> {
    let metadata = first.metadata_context.as_ref()?.filter_metadata.get(CHECK_METADATA)?;
    let Kind::StringValue(text) = metadata.fields.get(key)?.kind.as_ref()? else { return None };
    Some(text)
}

pub fn reply(answer: EventResponse) -> ProcessingResponse {
    ProcessingResponse { response: Some(answer), ..ProcessingResponse::default() }
}

/// Unlike ext_authz, ext_proc reads only a header's `raw_value`.
pub fn raw_header(name: &str, value: Vec<u8>) -> HeaderValueOption {
    let header = Some(HeaderValue { key: name.to_owned(), raw_value: value, ..<_>::default() });
    HeaderValueOption { header, ..<_>::default() }
}

/// Sends the client this reply in place of the upstream's. `details` is for Envoy's access log.
pub fn immediate(Reply { status, headers, body }: Reply, details: &str) -> EventResponse {
    let raw = |(name, value): (String, String)| replacing(raw_header(&name, value.into()));
    EventResponse::ImmediateResponse(ImmediateResponse {
        status: Some(HttpStatus { code: status.as_u16().into() }),
        headers: Some(HeaderMutation {
            set_headers: headers.into_iter().map(raw).collect(),
            remove_headers: Vec::new(),
        }),
        body: body.into(),
        details: details.to_owned(),
        grpc_status: None,
    })
}
