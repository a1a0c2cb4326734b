//! The two variants of xDS: incremental, which our bootstrap uses, and state of the world.

use super::catalog::{Kind, Resources};
use crate::base::digest::Digest;
use envoy_types::pb::envoy::config::core::v3::Node;
use envoy_types::pb::envoy::service::discovery::v3::{
    self as discovery, DeltaDiscoveryRequest, DeltaDiscoveryResponse, DiscoveryRequest,
    DiscoveryResponse,
};
use envoy_types::pb::google::protobuf::Any;
use std::sync::Arc;

/// A request of either variant.
pub struct Request {
    pub type_url: String,
    /// Envoy need say who it is only in its first request.
    pub node: Option<Node>,
    /// The response that this answers, if any.
    pub nonce: Option<u64>,
    /// Why that response is rejected.
    pub error: Option<String>,
    /// The resources that it asks for by name, which must be sent even if they have been before.
    pub names: Vec<String>,
    /// The resources that Envoy has from an earlier stream, with their versions.
    pub held: Vec<(Arc<str>, Digest)>,
}

/// How one kind of resources has changed since the last response.
pub struct Update<'a> {
    pub kind: Kind,
    pub nonce: u64,
    pub all: &'a Resources,
    pub changed: &'a [Arc<str>],
    pub removed: Vec<String>,
}

/// Implemented by each variant's request.
pub trait Protocol: Send + 'static {
    type Response: Send + 'static;
    /// Whether a response holds only the changed resources.
    const IS_INCREMENTAL: bool;

    fn read(self) -> Request;
    fn respond(update: Update<'_>) -> Self::Response;
}

impl Protocol for DeltaDiscoveryRequest {
    type Response = DeltaDiscoveryResponse;
    const IS_INCREMENTAL: bool = true;

    fn read(self) -> Request {
        let held = self.initial_resource_versions.into_iter().map(|(name, version)| {
            (name.into(), Digest(u128::from_str_radix(&version, 16).unwrap_or(u128::MAX)))
        });
        Request {
            type_url: self.type_url,
            node: self.node,
            nonce: self.response_nonce.parse().ok(),
            error: self.error_detail.map(|status| status.message),
            names: self.resource_names_subscribe.into_iter().filter(|name| name != "*").collect(),
            held: held.collect(),
        }
    }

    fn respond(Update { kind, nonce, all, changed, removed }: Update<'_>) -> Self::Response {
        let resources = changed.iter().filter_map(|name| {
            let resource = all.get(name)?;
            Some(discovery::Resource {
                name: name.to_string(),
                version: resource.version.to_string(),
                resource: Some(Any::clone(&resource.message)),
                ..<_>::default()
            })
        });
        DeltaDiscoveryResponse {
            type_url: kind.type_url(),
            system_version_info: nonce.to_string(),
            nonce: nonce.to_string(),
            resources: resources.collect(),
            removed_resources: removed,
            ..<_>::default()
        }
    }
}

impl Protocol for DiscoveryRequest {
    type Response = DiscoveryResponse;
    const IS_INCREMENTAL: bool = false;

    fn read(self) -> Request {
        Request {
            type_url: self.type_url,
            node: self.node,
            nonce: self.response_nonce.parse().ok(),
            error: self.error_detail.map(|status| status.message),
            names: self.resource_names,
            held: Vec::new(),
        }
    }

    fn respond(Update { kind, nonce, all, .. }: Update<'_>) -> Self::Response {
        DiscoveryResponse {
            type_url: kind.type_url(),
            version_info: nonce.to_string(),
            nonce: nonce.to_string(),
            resources: all.values().map(|resource| Any::clone(&resource.message)).collect(),
            ..<_>::default()
        }
    }
}
