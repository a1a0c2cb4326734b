//! Short ways to write the small messages that Envoy's API is full of.

use crate::server::envoy::names::CHECK_METADATA;
use envoy_types::pb::envoy::config::core::v3 as core;
use envoy_types::pb::envoy::config::route::v3::{HeaderMatcher, header_matcher};
use envoy_types::pb::envoy::r#type::matcher::v3 as matcher;
use envoy_types::pb::google::protobuf::{self, Any, BoolValue, Struct, UInt32Value};
use envoy_types::util::pack_any;
use std::path::Path;
use std::time::Duration;

#[expect(clippy::unnecessary_wraps, reason = "such a field is always optional")]
pub fn time(duration: Duration) -> Option<protobuf::Duration> {
    let (seconds, nanos) = (duration.as_secs(), duration.subsec_nanos());
    Some(protobuf::Duration { seconds: seconds.cast_signed(), nanos: nanos.cast_signed() })
}

pub fn seconds(seconds: u64) -> Option<protobuf::Duration> {
    time(Duration::from_secs(seconds))
}

#[expect(clippy::unnecessary_wraps, reason = "such a field is always optional")]
pub fn number(value: u32) -> Option<UInt32Value> {
    Some(UInt32Value { value })
}

#[expect(clippy::unnecessary_wraps, reason = "such a field is always optional")]
pub fn flag(value: bool) -> Option<BoolValue> {
    Some(BoolValue { value })
}

pub fn extension(name: &str, config: Any) -> core::TypedExtensionConfig {
    core::TypedExtensionConfig { name: name.to_owned(), typed_config: Some(config) }
}

pub fn transport_socket<M: prost::Name>(name: &str, config: M) -> core::TransportSocket {
    core::TransportSocket {
        name: format!("envoy.transport_sockets.{name}"),
        config_type: Some(core::transport_socket::ConfigType::TypedConfig(pack_any(config))),
    }
}

pub fn socket_address(host: String, port: u16) -> core::Address {
    let port_specifier = Some(core::socket_address::PortSpecifier::PortValue(port.into()));
    // Like our own listeners, `[::]` also takes IPv4.
    let ipv4_compat = host == "::";
    let socket =
        core::SocketAddress { address: host, port_specifier, ipv4_compat, ..<_>::default() };
    core::Address { address: Some(core::address::Address::SocketAddress(socket)) }
}

pub fn pipe(path: &Path) -> core::Address {
    let pipe = core::Pipe { path: path.display().to_string(), mode: 0 };
    core::Address { address: Some(core::address::Address::Pipe(pipe)) }
}

pub fn inline(text: &str) -> core::DataSource {
    let specifier = Some(core::data_source::Specifier::InlineString(text.to_owned()));
    core::DataSource { specifier, ..<_>::default() }
}

pub fn file(path: &Path) -> core::DataSource {
    let specifier = Some(core::data_source::Specifier::Filename(path.display().to_string()));
    core::DataSource { specifier, ..<_>::default() }
}

pub fn text_fields<const N: usize>(fields: [(&str, &str); N]) -> Struct {
    let field = |(key, text): (&str, &str)| {
        let kind = Some(protobuf::value::Kind::StringValue(text.to_owned()));
        (key.to_owned(), protobuf::Value { kind })
    };
    Struct { fields: fields.into_iter().map(field).collect() }
}

pub fn text_matcher(pattern: matcher::string_matcher::MatchPattern) -> matcher::StringMatcher {
    matcher::StringMatcher { match_pattern: Some(pattern), ignore_case: false }
}

pub fn exactly(text: &str) -> matcher::StringMatcher {
    text_matcher(matcher::string_matcher::MatchPattern::Exact(text.to_owned()))
}

pub fn starting_with(prefix: &str) -> matcher::StringMatcher {
    text_matcher(matcher::string_matcher::MatchPattern::Prefix(prefix.to_owned()))
}

/// Matches a header whose whole value fits `regex`.
pub fn header_matching(name: &str, regex: String) -> HeaderMatcher {
    let regex = matcher::RegexMatcher { regex, ..<_>::default() };
    let text = text_matcher(matcher::string_matcher::MatchPattern::SafeRegex(regex));
    let header_match_specifier = Some(header_matcher::HeaderMatchSpecifier::StringMatch(text));
    HeaderMatcher { name: name.to_owned(), header_match_specifier, ..<_>::default() }
}

/// Matches a text that starts with `prefix`, or without `prefix` any value.
pub fn value_matcher(prefix: Option<&str>) -> matcher::ValueMatcher {
    use matcher::value_matcher::MatchPattern::{PresentMatch, StringMatch};
    let pattern = prefix.map_or(PresentMatch(true), |prefix| StringMatch(starting_with(prefix)));
    matcher::ValueMatcher { match_pattern: Some(pattern) }
}

/// Matches a request whose Check has set `key` in its metadata, as [`value_matcher`] says.
pub fn check_metadata(key: &str, prefix: Option<&str>) -> matcher::MetadataMatcher {
    use matcher::metadata_matcher::{PathSegment, path_segment::Segment};
    matcher::MetadataMatcher {
        filter: CHECK_METADATA.to_owned(),
        path: vec![PathSegment { segment: Some(Segment::Key(key.to_owned())) }],
        value: Some(value_matcher(prefix)),
        invert: false,
    }
}
