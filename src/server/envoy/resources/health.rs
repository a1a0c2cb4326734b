//! An upstream's `checks`, as Envoy's health checks and outlier detection.

use super::proto::{header_matching, number, seconds, time};
use crate::gateway::upstream::{ActiveCheck, PassiveCheck, Probe};
use crate::server::envoy::headers::header;
use envoy_types::pb::envoy::config::cluster::v3::OutlierDetection;
use envoy_types::pb::envoy::config::common::matcher::v3 as matcher;
use envoy_types::pb::envoy::config::core::v3::health_check::{
    HealthChecker, HttpHealthCheck, TcpHealthCheck,
};
use envoy_types::pb::envoy::config::core::v3::{HealthCheck, RequestMethod};
use envoy_types::pb::envoy::extensions::upstreams::http::v3::http_protocol_options;
use envoy_types::pb::envoy::r#type::v3::{CodecClientType, Int64Range};

/// The statuses from 200 to 599 that `is_wanted`. A range's end is exclusive.
fn status_ranges(is_wanted: impl Fn(&u16) -> bool) -> Vec<Int64Range> {
    let statuses: Vec<i64> = (200..600).filter(is_wanted).map(i64::from).collect();
    let runs = statuses.chunk_by(|one, next| one + 1 == *next);
    runs.filter_map(|run| Some(Int64Range { start: *run.first()?, end: run.last()? + 1 })).collect()
}

pub fn health_check(check: &ActiveCheck, is_http2: bool) -> HealthCheck {
    let fails = |status: &u16| check.failing_statuses.contains(status);
    // In a header that Envoy adds, `%` starts a format command.
    let headers =
        check.headers.iter().map(|(name, text)| header(name.as_str(), text.replace('%', "%%")));
    let http = HttpHealthCheck {
        path: check.path.clone(),
        method: RequestMethod::from_str_name(check.method.as_str()).unwrap_or_default().into(),
        request_headers_to_add: headers.collect(),
        expected_statuses: status_ranges(|status| !fails(status)),
        // Any other failing status would make a node unhealthy at once, whatever the threshold.
        retriable_statuses: status_ranges(fails),
        codec_client_type: if is_http2 { CodecClientType::Http2 } else { CodecClientType::Http1 }
            .into(),
        ..<_>::default()
    };
    HealthCheck {
        timeout: time(check.timeout),
        interval: time(check.interval),
        no_traffic_interval: time(check.interval),
        unhealthy_interval: time(check.unhealthy_interval),
        healthy_threshold: number(check.successes.into()),
        unhealthy_threshold: number(check.failures.into()),
        health_checker: Some(match check.probe {
            Some(Probe::Tcp) => HealthChecker::TcpHealthCheck(TcpHealthCheck::default()),
            _ => HealthChecker::HttpHealthCheck(http),
        }),
        ..<_>::default()
    }
}

pub fn outlier_detection(check: &PassiveCheck) -> OutlierDetection {
    let enforcing = |failures: u8| number(if failures > 0 { 100 } else { 0 });
    OutlierDetection {
        consecutive_5xx: number(check.status_failures.into()),
        enforcing_consecutive_5xx: enforcing(check.status_failures),
        split_external_local_origin_errors: true,
        consecutive_local_origin_failure: number(check.connection_failures.into()),
        enforcing_consecutive_local_origin_failure: enforcing(check.connection_failures),
        enforcing_success_rate: number(0),
        enforcing_local_origin_success_rate: number(0),
        base_ejection_time: seconds(30),
        max_ejection_percent: number(100),
        ..<_>::default()
    }
}

/// Says which responses [`outlier_detection`] counts as failures.
pub fn failing_responses(check: &PassiveCheck) -> http_protocol_options::OutlierDetection {
    let statuses: Vec<String> = check.failing_statuses.iter().map(u16::to_string).collect();
    let headers = statuses.into_iter().map(|status| {
        let headers = vec![header_matching(":status", status)];
        let rule = matcher::match_predicate::Rule::HttpResponseHeadersMatch;
        matcher::MatchPredicate { rule: Some(rule(matcher::HttpHeadersMatch { headers })) }
    });
    let mut rules: Vec<_> = headers.collect();
    let error_matcher = if rules.len() > 1 {
        let any =
            matcher::match_predicate::Rule::OrMatch(matcher::match_predicate::MatchSet { rules });
        Some(matcher::MatchPredicate { rule: Some(any) })
    } else {
        rules.pop()
    };
    http_protocol_options::OutlierDetection { error_matcher }
}
