//! The names that our answers to Envoy and the configuration that we give it must agree on.

/// The namespace of a Check's dynamic metadata.
pub const CHECK_METADATA: &str = "envoy.filters.http.ext_authz";

/// Metadata: the name of the Envoy route that an allowed request takes.
pub const DELIVERY: &str = "ezauthz_delivery";
/// Metadata: present if the Check must be sent again, with the request's body.
pub const NEEDS_BODY: &str = "ezauthz_needs_body";
/// Metadata: the edits to the response's headers.
pub const RESPONSE_EDITS: &str = "ezauthz_response";
/// Metadata, and the filter state that it is copied to: what `chash` picks a node by.
pub const HASH: &str = "ezauthz_hash";
/// Metadata: the client's path, for the access log.
pub const PATH: &str = "ezauthz_path";
/// Metadata: the request's id, since a third party gets the client's own `X-Request-Id`.
pub const REQUEST_ID: &str = "ezauthz_request_id";
/// Metadata, and the filter state that it is copied to: a tunnel's sealed ticket.
pub const TUNNEL_TICKET: &str = "ezauthz_tunnel";
/// Metadata: where the scrubber finds the injected secrets. Users' own Envoy files name it too.
pub const SCRUBBING: &str = "ezauthz_scrub";
/// Metadata: the ticket for `limit-conn`'s slots. Users' own Envoy files name it too.
pub const TICKET: &str = "limit_conn";

/// Whether a key of the metadata is ours, and so must not come from a policy.
pub fn is_own_metadata(key: &str) -> bool {
    key.starts_with("ezauthz_") || key == TICKET
}

/// The request header with the cluster's name. Envoy reads it only on a route that [`DELIVERY`]
/// selects, and every answer with that metadata overwrites it.
pub const CLUSTER_HEADER: &str = "x-ezauthz-cluster";
/// The request header that says whether the request ended with its headers.
pub const RECEIVED_HEADER: &str = "x-ezauthz-received";
/// The request header with [`TUNNEL_TICKET`], which Envoy overwrites on each request in a tunnel.
pub const TUNNEL_TICKET_HEADER: &str = "x-ezauthz-tunnel";
/// The gRPC header, and its value, by which an ext_proc stream asks for the scrubber.
pub const SCRUBBER_STREAM: (&str, &str) = ("x-ezauthz-processor", "scrubber");
