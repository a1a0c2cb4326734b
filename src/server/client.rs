//! A gRPC client for Check and `GetVariables`, which calls a server as Envoy and a workload do.

use super::variables::grpc::proto::GetVariablesRequest;
use super::variables::grpc::proto::variables_client::VariablesClient;
use crate::config::Address;
use anyhow::{Context, Result};
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Request};
use envoy_types::pb::envoy::service::auth::v3::authorization_client::AuthorizationClient;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest};

pub enum Checked {
    Allowed { set: Vec<(String, String)>, remove: Vec<String> },
    Denied { status: i32, body: String },
}

pub async fn check(
    server: &Address,
    host: &str,
    path: &str,
    headers: &[(&str, &str)],
) -> Result<Checked> {
    let headers =
        headers.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned())).collect();
    let http = HttpRequest {
        method: "GET".to_owned(),
        host: host.to_owned(),
        path: path.to_owned(),
        headers,
        ..HttpRequest::default()
    };
    let attributes = AttributeContext {
        request: Some(Request { http: Some(http), time: None }),
        ..AttributeContext::default()
    };
    let mut client = AuthorizationClient::connect(format!("http://{server}")).await?;
    let response = client.check(CheckRequest { attributes: Some(attributes) }).await?.into_inner();
    match response.http_response.context("the Check has no answer")? {
        HttpResponse::OkResponse(changes) => {
            let headers = changes.headers.into_iter().filter_map(|option| option.header);
            let set = headers.map(|header| (header.key, header.value)).collect();
            Ok(Checked::Allowed { set, remove: changes.headers_to_remove })
        }
        HttpResponse::DeniedResponse(denial) | HttpResponse::ErrorResponse(denial) => {
            Ok(Checked::Denied {
                status: denial.status.unwrap_or_default().code,
                body: denial.body,
            })
        }
    }
}

/// Calls `GetVariables` with this `authorization`, and returns the names and values.
pub async fn variables(server: &Address, authorization: &str) -> Result<Vec<(String, String)>> {
    let mut request = tonic::Request::new(GetVariablesRequest::default());
    request.metadata_mut().insert("authorization", authorization.parse()?);
    let mut client = VariablesClient::connect(format!("http://{server}")).await?;
    let variables = client.get_variables(request).await?.into_inner().variables;
    Ok(variables.into_iter().map(|variable| (variable.name, variable.value)).collect())
}
