//! The least that tonic can do for a Check: decode it, and allow.

use envoy_types::pb::envoy::service::auth::v3::authorization_server::{
    Authorization, AuthorizationServer,
};
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{CheckRequest, CheckResponse, OkHttpResponse};
use tonic::{Request, Response};

/// With an address there, the benchmark's own program is this server.
pub const ADDRESS_VARIABLE: &str = "EMPTY_SERVER_ADDRESS";

struct Empty;

#[tonic::async_trait]
impl Authorization for Empty {
    async fn check(&self, _: Request<CheckRequest>) -> tonic::Result<Response<CheckResponse>> {
        let http_response = Some(HttpResponse::OkResponse(OkHttpResponse::default()));
        Ok(Response::new(CheckResponse { http_response, ..CheckResponse::default() }))
    }
}

#[tokio::main]
pub async fn serve(address: &str) {
    let server = tonic::transport::Server::builder().add_service(AuthorizationServer::new(Empty));
    server.serve(address.parse().unwrap()).await.unwrap();
}
