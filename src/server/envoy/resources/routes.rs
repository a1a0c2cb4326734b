//! Envoy's routes. They match only on what a Check has answered, never on the request.

use super::filters::{CHECK_WITH_BODY, CHECKS_CLUSTER, FIRST_CHECK, PREVIOUS_HOSTS, grpc_service};
use super::proto::{check_metadata, flag, header_matching, number, seconds, time};
use crate::config::ManagedEnvoy;
use crate::gateway::chain::Needs;
use crate::gateway::plugins::limit::SHIPPED_TIMEOUT;
use crate::gateway::upstream::Delivery;
use crate::gateway::upstream::egress::{CONNECT_DELIVERY, Egress};
use crate::model::request::managed;
use crate::server::envoy::names::{
    CLUSTER_HEADER, DELIVERY, HASH, NEEDS_BODY, RECEIVED_HEADER, TUNNEL_TICKET_HEADER,
};
use envoy_types::pb::envoy::config::route::v3::{self as route, retry_policy, route_action};
use envoy_types::pb::envoy::extensions::filters::http::ext_authz::v3 as ext_authz;
use envoy_types::pb::envoy::extensions::retry::host::previous_hosts::v3::PreviousHostsPredicate;
use envoy_types::pb::envoy::extensions::retry::priority::previous_priorities::v3::PreviousPrioritiesConfig;
use envoy_types::pb::envoy::r#type::matcher::v3::MetadataMatcher;
use envoy_types::pb::google::protobuf::{Any, UInt64Value};
use envoy_types::util::pack_any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub const ROUTES_NAME: &str = "ezauthz";
/// How long a request may be silent before it has its route.
const IDLE_TIMEOUT: Duration = Duration::from_secs(300);
const LONGEST_CHECK: Duration = Duration::from_secs(3600);
/// Envoy may read this much beyond the body that it sends, and refuses what does not fit its buffer.
const BUFFER_SLACK: u64 = 1 << 20;
/// The most of a body that Envoy keeps for another try.
const RETRIED_BYTES: u64 = 1 << 20;
/// The failures after which the upstream has certainly not seen the request.
const UNSENT: &str = "connect-failure,refused-stream,reset-before-request";
const IDEMPOTENT_METHODS: &str = "GET|HEAD|OPTIONS|PUT|DELETE|TRACE";

/// All that Envoy's route configuration is made from.
#[derive(Debug)]
pub struct RouteTable {
    pub deliveries: BTreeMap<Arc<str>, Delivery>,
    pub needs: Needs,
    has_egress: bool,
}

impl RouteTable {
    pub fn of(envoy: &ManagedEnvoy) -> Self {
        let mut deliveries = BTreeMap::new();
        for delivery in envoy.destinations().map(|destination| &destination.delivery) {
            deliveries.entry(delivery.name.clone()).or_insert_with(|| delivery.clone());
        }
        Self { deliveries, needs: envoy.needs(), has_egress: envoy.egress.is_some() }
    }

    pub fn check_timeout(&self) -> Duration {
        (SHIPPED_TIMEOUT + self.needs.wait).min(LONGEST_CHECK)
    }

    pub fn configuration(&self) -> route::RouteConfiguration {
        let body_bytes = u32::try_from(self.needs.body_bytes).unwrap_or(u32::MAX);
        // With the start of a larger body, ezauthz can say why it refuses, or find that it need not.
        let body = ext_authz::BufferSettings {
            max_request_bytes: body_bytes,
            allow_partial_message: true,
            pack_as_bytes: true,
        };
        let awaiting_body = route::Route {
            request_body_buffer_limit: Some(UInt64Value {
                value: u64::from(body_bytes) + BUFFER_SLACK,
            }),
            ..self.unrouted("awaiting the body", Some(check_metadata(NEEDS_BODY, None)))
        };
        let fallbacks = Delivery::fallbacks();
        let routes = self.deliveries.values().chain(&fallbacks).flat_map(delivery_routes);
        let host = route::VirtualHost {
            name: "all".to_owned(),
            domains: vec!["*".to_owned()],
            routes: routes
                .chain(self.egress_routes())
                .chain([awaiting_body, self.unrouted("awaiting a Check", None)])
                .collect(),
            typed_per_filter_config: [
                (FIRST_CHECK.to_owned(), self.check_settings(managed::WITHOUT_BODY, None)),
                (CHECK_WITH_BODY.to_owned(), self.check_settings(managed::WITH_BODY, Some(body))),
            ]
            .into(),
            ..<_>::default()
        };
        let own = [
            RECEIVED_HEADER,
            CLUSTER_HEADER,
            managed::CLIENT_REQUEST_ID,
            "x-envoy-external-address",
        ];
        route::RouteConfiguration {
            name: ROUTES_NAME.to_owned(),
            virtual_hosts: vec![host],
            validate_clusters: flag(false),
            request_headers_to_remove: own.map(str::to_owned).into(),
            ..<_>::default()
        }
    }

    fn egress_routes(&self) -> Vec<route::Route> {
        if !self.has_egress {
            return Vec::new();
        }
        let connect = |metadata| route::RouteMatch {
            path_specifier: Some(route::route_match::PathSpecifier::ConnectMatcher(<_>::default())),
            ..matching(metadata, Vec::new())
        };
        let upgrade = route_action::UpgradeConfig {
            upgrade_type: "CONNECT".to_owned(),
            connect_config: Some(<_>::default()),
            enabled: None,
        };
        let action = route::RouteAction {
            cluster_specifier: Some(route_action::ClusterSpecifier::ClusterHeader(
                CLUSTER_HEADER.to_owned(),
            )),
            timeout: seconds(0),
            idle_timeout: seconds(3600),
            upgrade_configs: vec![upgrade],
            ..<_>::default()
        };
        let tunnel = route::Route {
            name: CONNECT_DELIVERY.to_owned(),
            r#match: Some(connect(Some(check_metadata(DELIVERY, Some(CONNECT_DELIVERY))))),
            action: Some(route::route::Action::Route(action)),
            ..<_>::default()
        };
        let awaiting = route::Route {
            r#match: Some(connect(None)),
            ..self.unrouted("awaiting a CONNECT's Check", None)
        };
        let private = [managed::PROXY_AUTHORIZATION, TUNNEL_TICKET_HEADER, "x-forwarded-proto"];
        let requests = delivery_routes(&Egress::delivery()).map(|route| route::Route {
            request_headers_to_remove: private.map(str::to_owned).into(),
            ..route
        });
        requests.chain([tunnel, awaiting]).collect()
    }

    /// A Check's limits are here and not in the listener, which Envoy would drain to change them.
    fn check_settings(
        &self,
        check: &str,
        with_request_body: Option<ext_authz::BufferSettings>,
    ) -> Any {
        let service = || grpc_service(CHECKS_CLUSTER, Some(self.check_timeout()));
        let settings = ext_authz::CheckSettings {
            context_extensions: [(managed::EXTENSION.to_owned(), check.to_owned())].into(),
            with_request_body,
            service_override: (!self.needs.wait.is_zero())
                .then(|| ext_authz::check_settings::ServiceOverride::GrpcService(service())),
            ..<_>::default()
        };
        let settings = ext_authz::ext_authz_per_route::Override::CheckSettings(settings);
        pack_any(ext_authz::ExtAuthzPerRoute { r#override: Some(settings) })
    }

    /// A route to no upstream, for a request whose Check is still to come. Its cluster does not
    /// exist, so nothing can leave by it.
    fn unrouted(&self, name: &str, metadata: Option<MetadataMatcher>) -> route::Route {
        let action = route::RouteAction {
            cluster_specifier: Some(route_action::ClusterSpecifier::Cluster("(none)".to_owned())),
            idle_timeout: time(IDLE_TIMEOUT + self.needs.wait + self.needs.hold),
            ..<_>::default()
        };
        route::Route {
            name: name.to_owned(),
            r#match: Some(matching(metadata, Vec::new())),
            action: Some(route::route::Action::Route(action)),
            ..<_>::default()
        }
    }
}

fn matching(
    metadata: Option<MetadataMatcher>,
    headers: Vec<route::HeaderMatcher>,
) -> route::RouteMatch {
    route::RouteMatch {
        path_specifier: Some(route::route_match::PathSpecifier::Prefix("/".to_owned())),
        dynamic_metadata: Vec::from_iter(metadata),
        headers,
        ..<_>::default()
    }
}

/// As nginx does, Envoy repeats a request that the upstream may have seen only if it is idempotent.
fn delivery_routes(delivery: &Delivery) -> impl Iterator<Item = route::Route> + use<> {
    let route = |headers, retry_on| route::Route {
        name: delivery.name.to_string(),
        r#match: Some(matching(Some(check_metadata(DELIVERY, Some(&delivery.name))), headers)),
        action: Some(route::route::Action::Route(action(delivery, retry_on))),
        request_body_buffer_limit: (delivery.retries > 0)
            .then_some(UInt64Value { value: RETRIED_BYTES }),
        ..<_>::default()
    };
    let idempotent = (delivery.retries > 0).then(|| {
        let methods = header_matching(":method", IDEMPOTENT_METHODS.to_owned());
        route(vec![methods], format!("{UNSENT},reset"))
    });
    idempotent.into_iter().chain([route(Vec::new(), UNSENT.to_owned())])
}

fn action(delivery: &Delivery, retry_on: String) -> route::RouteAction {
    use route_action::hash_policy::{FilterState, PolicySpecifier};
    let other_node = retry_policy::retry_host_predicate::ConfigType::TypedConfig(pack_any(
        PreviousHostsPredicate {},
    ));
    let next_priority = |tries: usize| {
        let update_frequency = i32::try_from(tries).unwrap_or(i32::MAX);
        let config = pack_any(PreviousPrioritiesConfig { update_frequency });
        retry_policy::RetryPriority {
            name: "envoy.retry_priorities.previous_priorities".to_owned(),
            config_type: Some(retry_policy::retry_priority::ConfigType::TypedConfig(config)),
        }
    };
    let retry_policy = route::RetryPolicy {
        retry_on,
        num_retries: number(delivery.retries),
        per_try_idle_timeout: time(delivery.read_timeout),
        retry_host_predicate: vec![retry_policy::RetryHostPredicate {
            name: PREVIOUS_HOSTS.to_owned(),
            config_type: Some(other_node),
        }],
        host_selection_retry_max_attempts: 100,
        retry_priority: delivery.tries_before_backups.map(next_priority),
        ..<_>::default()
    };
    let hashed = FilterState { key: HASH.to_owned() };
    let hashed = route_action::HashPolicy {
        policy_specifier: Some(PolicySpecifier::FilterState(hashed)),
        terminal: true,
    };
    // The second more lets the timeout of the last try come first, which gives 504.
    let all_tries = delivery.read_timeout * (delivery.retries + 1) + Duration::from_secs(1);
    route::RouteAction {
        cluster_specifier: Some(route_action::ClusterSpecifier::ClusterHeader(
            CLUSTER_HEADER.to_owned(),
        )),
        // A limit on the whole request would cut off a streamed response.
        timeout: seconds(0),
        idle_timeout: time(all_tries.max(delivery.send_timeout)),
        retry_policy: Some(retry_policy),
        host_rewrite_specifier: flag(true)
            .filter(|_| delivery.sends_node_as_host)
            .map(route_action::HostRewriteSpecifier::AutoHostRewrite),
        hash_policy: Vec::from_iter(delivery.is_hashed.then_some(hashed)),
        ..<_>::default()
    }
}
