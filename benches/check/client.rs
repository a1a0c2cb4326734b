//! One request, in the protocol of each server.

use crate::servers::Server;
use crate::workloads::{Program, Way};
use bytes::Bytes;
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Request};
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest, CheckResponse};
use http_body_util::{BodyExt, Full};
use prost::Message;
use serde_json::{Value, json};
use std::collections::HashMap;

impl Server<'_> {
    /// The headers that the request gets, or `None` if it is refused.
    pub async fn ask(&self, credential: (&str, &str), path: String) -> Option<Value> {
        if self.contender.way != Way::Direct {
            return self.get(credential, &path).await;
        }
        let headers: HashMap<String, String> = [
            (":authority", "api.example.com"),
            (":method", "GET"),
            (":path", &path),
            (":scheme", "https"),
            ("accept", "*/*"),
            credential,
            ("user-agent", "curl/8.5.0"),
            ("x-forwarded-proto", "https"),
            ("x-request-id", "5c0a3b1e-7d52-4f0c-9a41-6f2d8e3b7c90"),
        ]
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .into();
        let (method, host, scheme) =
            ("GET".to_owned(), "api.example.com".to_owned(), "https".to_owned());
        if matches!(self.contender.program, Program::Opa(_)) {
            let http = json!({"method": method, "host": host, "scheme": scheme, "path": path, "headers": headers});
            let body = json!({"input": {"attributes": {"request": {"http": http}}}}).to_string();
            let reply: Value = serde_json::from_slice(
                &self.post("/v1/data/envoy/authz/allow", "application/json", body.into()).await,
            )
            .unwrap();
            return reply["result"]["allowed"]
                .as_bool()
                .unwrap()
                .then(|| reply["result"]["headers"].clone());
        }
        let request = Some(Request {
            http: Some(HttpRequest {
                method,
                headers,
                path,
                host,
                scheme,
                ..HttpRequest::default()
            }),
            time: None,
        });
        let message = CheckRequest {
            attributes: Some(AttributeContext { request, ..AttributeContext::default() }),
        }
        .encode_to_vec();
        let frame =
            [&[0], &u32::try_from(message.len()).unwrap().to_be_bytes()[..], &message].concat();
        let reply = self
            .post("/envoy.service.auth.v3.Authorization/Check", "application/grpc", frame)
            .await;
        let HttpResponse::OkResponse(changes) =
            CheckResponse::decode(&reply[5..]).unwrap().http_response.unwrap()
        else {
            return None;
        };
        assert_eq!(!changes.response_headers_to_add.is_empty(), self.contender.is_limited);
        Some(
            changes
                .headers
                .into_iter()
                .filter_map(|option| option.header)
                .map(|header| (header.key, header.value))
                .collect(),
        )
    }

    async fn post(&self, path: &str, content_type: &str, body: Vec<u8>) -> Bytes {
        let request = http::Request::post(format!("http://localhost{path}"))
            .header("content-type", content_type);
        let reply =
            self.connection.clone().send_request(request.body(body.into()).unwrap()).await.unwrap();
        reply.into_body().collect().await.unwrap().to_bytes()
    }

    async fn get(&self, (name, value): (&str, &str), path: &str) -> Option<Value> {
        let request = http::Request::get(format!("http://api.example.com{path}"));
        let request = request.header(name, value).body(Full::default()).unwrap();
        let reply = self.connection.clone().send_request(request).await.unwrap();
        let echoed = reply.headers().get("x-region").map(|text| text.to_str().unwrap());
        reply.status().is_success().then(|| json!({"x-region": echoed}))
    }
}
