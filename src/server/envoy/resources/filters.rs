//! The HTTP filters that each request passes. They are the same for every configuration, and a
//! Check's metadata turns on those that its request needs.

use super::proto::{
    check_metadata, exactly, extension, flag, inline, number, seconds, text_fields, time,
    value_matcher,
};
use crate::gateway::plugins::limit::SHIPPED_TIMEOUT;
use crate::model::request::managed;
use crate::server::envoy::headers::header;
use crate::server::envoy::names::{
    CHECK_METADATA, HASH, NEEDS_BODY, RESPONSE_EDITS, SCRUBBER_STREAM, SCRUBBING, TICKET,
};
use envoy_types::pb::envoy::config::common::mutation_rules::v3::HeaderMutationRules;
use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::extensions::common::matching::v3::ExtensionWithMatcher;
use envoy_types::pb::envoy::extensions::filters::common::matcher::action::v3::SkipFilter;
use envoy_types::pb::envoy::extensions::filters::common::set_filter_state::v3 as set_filter_state;
use envoy_types::pb::envoy::extensions::filters::http as filters;
use envoy_types::pb::envoy::extensions::filters::http::ext_proc::v3 as ext_proc;
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::{
    HttpFilter, http_filter,
};
use envoy_types::pb::envoy::extensions::matching::common_inputs::network::v3 as inputs;
use envoy_types::pb::envoy::extensions::matching::input_matchers::metadata::v3 as input_matchers;
use envoy_types::pb::envoy::extensions::retry::host::previous_hosts::v3::PreviousHostsPredicate;
use envoy_types::pb::envoy::r#type::matcher::v3::ListStringMatcher;
use envoy_types::pb::envoy::r#type::v3::{HttpStatus, StatusCode};
use envoy_types::pb::google::protobuf::Any;
use envoy_types::pb::xds;
use envoy_types::util::pack_any;
use ext_proc::processing_mode::{BodySendMode, HeaderSendMode};
use set_filter_state::filter_state_value::SharedWithUpstream;
use std::time::Duration;

/// The clusters of ezauthz itself. In a single one, open streams would use up the room for Checks.
pub const CHECKS_CLUSTER: &str = "ezauthz";
pub const STREAMS_CLUSTER: &str = "ezauthz_slots";
pub const FIRST_CHECK: &str = "envoy.filters.http.ext_authz";
pub const CHECK_WITH_BODY: &str = "ezauthz.check_with_body";
pub const PREVIOUS_HOSTS: &str = "envoy.retry_host_predicates.previous_hosts";

/// One of our gRPC services. Until a health check notices a stopped node, its calls go to another.
pub fn grpc_service(cluster: &str, timeout: Option<Duration>) -> core::GrpcService {
    use core::retry_policy::{RetryHostPredicate, retry_host_predicate::ConfigType};
    let config_type = Some(ConfigType::TypedConfig(pack_any(PreviousHostsPredicate {})));
    let retry_policy = core::RetryPolicy {
        retry_on: "connect-failure,refused-stream,reset".to_owned(),
        num_retries: number(2),
        retry_back_off: Some(core::BackoffStrategy {
            base_interval: time(Duration::from_millis(10)),
            // This also ends each try, so it must be above the timeout.
            max_interval: time(2 * timeout.unwrap_or(SHIPPED_TIMEOUT)),
        }),
        host_selection_retry_max_attempts: 5,
        retry_host_predicate: vec![RetryHostPredicate {
            name: PREVIOUS_HOSTS.to_owned(),
            config_type,
        }],
        ..<_>::default()
    };
    let target =
        core::grpc_service::EnvoyGrpc { cluster_name: cluster.to_owned(), ..<_>::default() };
    core::GrpcService {
        target_specifier: Some(core::grpc_service::TargetSpecifier::EnvoyGrpc(target)),
        timeout: timeout.and_then(time),
        retry_policy: Some(retry_policy),
        ..<_>::default()
    }
}

fn filter(name: &str, config: Any) -> HttpFilter {
    let config_type = Some(http_filter::ConfigType::TypedConfig(config));
    HttpFilter { name: name.to_owned(), config_type, ..<_>::default() }
}

/// A filter that runs only if the request's Check has set `key` in its metadata.
pub fn filter_on(key: &str, name: &str, config: Any) -> HttpFilter {
    use inputs::dynamic_metadata_input::{PathSegment, path_segment::Segment};
    use xds::r#type::matcher::v3::matcher::{self, matcher_list, matcher_list::predicate};
    let typed = |name: &str, config| xds::core::v3::TypedExtensionConfig {
        name: name.to_owned(),
        typed_config: Some(config),
    };
    let path = vec![PathSegment { segment: Some(Segment::Key(key.to_owned())) }];
    let input = inputs::DynamicMetadataInput { filter: CHECK_METADATA.to_owned(), path };
    let absent = input_matchers::Metadata { value: Some(value_matcher(None)), invert: true };
    let is_absent = predicate::MatchType::SinglePredicate(predicate::SinglePredicate {
        input: Some(typed(key, pack_any(input))),
        matcher: Some(predicate::single_predicate::Matcher::CustomMatch(typed(
            "absent",
            pack_any(absent),
        ))),
    });
    let skip = matcher::on_match::OnMatch::Action(typed("skip", pack_any(SkipFilter {})));
    let matchers = vec![matcher_list::FieldMatcher {
        predicate: Some(matcher_list::Predicate { match_type: Some(is_absent) }),
        on_match: Some(matcher::OnMatch { on_match: Some(skip), keep_matching: false }),
    }];
    let matcher_type = Some(matcher::MatcherType::MatcherList(matcher::MatcherList { matchers }));
    let wrapper = ExtensionWithMatcher {
        xds_matcher: Some(xds::r#type::matcher::v3::Matcher { matcher_type, on_no_match: None }),
        extension_config: Some(extension(name, config)),
        ..<_>::default()
    };
    filter(name, pack_any(wrapper))
}

fn ext_authz() -> filters::ext_authz::v3::ExtAuthz {
    let service = grpc_service(CHECKS_CLUSTER, Some(SHIPPED_TIMEOUT));
    filters::ext_authz::v3::ExtAuthz {
        transport_api_version: core::ApiVersion::V3.into(),
        services: Some(filters::ext_authz::v3::ext_authz::Services::GrpcService(service)),
        status_on_error: Some(HttpStatus { code: StatusCode::ServiceUnavailable.into() }),
        // The answer picks the route.
        clear_route_cache: true,
        validate_mutations: true,
        encode_raw_headers: true,
        include_tls_session: true,
        metadata_context_namespaces: vec![managed::CONNECTION.to_owned()],
        ..<_>::default()
    }
}

/// Gives an ext_proc stream the Check's metadata.
fn with_check_metadata() -> ext_proc::MetadataOptions {
    let forwarded = ext_proc::metadata_options::MetadataNamespaces {
        untyped: vec![CHECK_METADATA.to_owned()],
        typed: Vec::new(),
    };
    ext_proc::MetadataOptions { forwarding_namespaces: Some(forwarded), ..<_>::default() }
}

/// Sends the whole response through the scrubber. If that is away, the response fails.
fn scrubber() -> ext_proc::ExternalProcessor {
    let (name, value) = SCRUBBER_STREAM;
    let initial_metadata = header(name, value.to_owned()).header.into_iter().collect();
    ext_proc::ExternalProcessor {
        grpc_service: Some(core::GrpcService {
            initial_metadata,
            ..grpc_service(STREAMS_CLUSTER, None)
        }),
        stat_prefix: "scrubber".to_owned(),
        message_timeout: time(SHIPPED_TIMEOUT),
        status_on_error: Some(HttpStatus { code: StatusCode::BadGateway.into() }),
        processing_mode: Some(ext_proc::ProcessingMode {
            request_header_mode: HeaderSendMode::Send.into(),
            response_header_mode: HeaderSendMode::Send.into(),
            response_body_mode: BodySendMode::FullDuplexStreamed.into(),
            response_trailer_mode: HeaderSendMode::Send.into(),
            ..<_>::default()
        }),
        // The scrubber keeps a body's length, and removes this header when it decodes one.
        allow_content_length_header: true,
        // By default Envoy would leave some headers as they are, and say nothing.
        mutation_rules: Some(HeaderMutationRules {
            allow_envoy: flag(true),
            disallow_is_error: flag(true),
            ..<_>::default()
        }),
        metadata_options: Some(with_check_metadata()),
        ..<_>::default()
    }
}

/// For `limit-conn` and revocations: a stream that ends when the request does.
fn slots() -> ext_proc::ExternalProcessor {
    ext_proc::ExternalProcessor {
        grpc_service: Some(grpc_service(STREAMS_CLUSTER, None)),
        message_timeout: time(SHIPPED_TIMEOUT),
        max_message_timeout: seconds(3600),
        // Otherwise a node that stops would cut off the requests that it counts.
        failure_mode_allow: true,
        processing_mode: Some(ext_proc::ProcessingMode {
            request_header_mode: HeaderSendMode::Send.into(),
            response_header_mode: HeaderSendMode::Skip.into(),
            response_trailer_mode: HeaderSendMode::Send.into(),
            ..<_>::default()
        }),
        forward_rules: Some(ext_proc::HeaderForwardingRules {
            allowed_headers: Some(ListStringMatcher { patterns: vec![exactly("x-request-id")] }),
            disallowed_headers: None,
        }),
        metadata_options: Some(with_check_metadata()),
        ..<_>::default()
    }
}

/// Tells each Check something about its connection.
fn connection_mark(mark: (&str, &str)) -> HttpFilter {
    let metadata = vec![filters::set_metadata::v3::Metadata {
        metadata_namespace: managed::CONNECTION.to_owned(),
        value: Some(text_fields([mark])),
        ..<_>::default()
    }];
    let config = filters::set_metadata::v3::Config { metadata, ..<_>::default() };
    filter("envoy.filters.http.set_metadata", pack_any(config))
}

/// Copies `key` from the Check's metadata to filter state, which Envoy can hash.
pub fn metadata_state(
    key: &str,
    sharing: SharedWithUpstream,
) -> filters::set_filter_state::v3::Config {
    use set_filter_state::filter_state_value::{Key, Value};
    let format = inline(&format!("%DYNAMIC_METADATA({CHECK_METADATA}:{key})%"));
    let format = Some(core::substitution_format_string::Format::TextFormatSource(format));
    let state = set_filter_state::FilterStateValue {
        key: Some(Key::ObjectKey(key.to_owned())),
        shared_with_upstream: sharing.into(),
        factory_key: "envoy.hashable_string".to_owned(),
        value: Some(Value::FormatString(core::SubstitutionFormatString {
            format,
            ..<_>::default()
        })),
        ..<_>::default()
    };
    filters::set_filter_state::v3::Config { on_request_headers: vec![state], ..<_>::default() }
}

/// `mark` is the name and value of the mark on this filter chain's connections.
pub fn http_filters(mark: Option<(&str, &str)>) -> Vec<HttpFilter> {
    let with_body = filters::ext_authz::v3::ExtAuthz {
        filter_enabled_metadata: Some(check_metadata(NEEDS_BODY, None)),
        stat_prefix: "with_body".to_owned(),
        // The routes override the size. Envoy ignores their `pack_as_bytes`, and reads only this.
        with_request_body: Some(filters::ext_authz::v3::BufferSettings {
            max_request_bytes: 1,
            allow_partial_message: true,
            pack_as_bytes: true,
        }),
        ..ext_authz()
    };
    // A Check's answer can only add to a response's headers, and cannot see its status.
    let lua = filters::lua::v3::Lua {
        default_source_code: Some(inline(include_str!("response_edits.lua"))),
        ..<_>::default()
    };
    let router = filters::router::v3::Router { suppress_envoy_headers: true, ..<_>::default() };
    let always = [
        filter(FIRST_CHECK, pack_any(ext_authz())),
        filter(CHECK_WITH_BODY, pack_any(with_body)),
        filter_on(RESPONSE_EDITS, "envoy.filters.http.lua", pack_any(lua)),
        // A response must meet it before any edit, and a request before any refusal but the Check's.
        filter_on(SCRUBBING, "ezauthz.scrubber", pack_any(scrubber())),
        filter_on(TICKET, "envoy.filters.http.ext_proc", pack_any(slots())),
        filter_on(
            HASH,
            "envoy.filters.http.set_filter_state",
            pack_any(metadata_state(HASH, SharedWithUpstream::None)),
        ),
        filter("envoy.filters.http.router", pack_any(router)),
    ];
    mark.map(connection_mark).into_iter().chain(always).collect()
}
