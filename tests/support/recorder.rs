//! An HTTP server that keeps the requests that it gets.

use super::peers::serve;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::StatusCode;
use serde_json::Value;
use std::sync::{Arc, Mutex};

#[derive(Clone, Debug)]
pub struct Seen {
    /// How many came before it.
    pub number: usize,
    pub method: http::Method,
    pub target: String,
    pub headers: http::HeaderMap,
    pub body: Bytes,
}

impl Seen {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// Passes it on unchanged, its `Host` too.
    pub async fn forward(self, url: &str) -> Response {
        let request = super::server::http().request(self.method, format!("{url}{}", self.target));
        let reply = request.headers(self.headers).body(self.body).send().await.unwrap();
        (reply.status(), reply.headers().clone(), reply.bytes().await.unwrap()).into_response()
    }
}

pub fn json_reply(status: u16, body: &Value) -> Response {
    let status = StatusCode::from_u16(status).unwrap();
    (status, [("content-type", "application/json")], body.to_string()).into_response()
}

pub struct Recorder {
    pub url: String,
    seen: Arc<Mutex<Vec<Seen>>>,
}

impl Recorder {
    pub async fn start<F: Future<Output = Response> + Send + 'static>(
        answer: impl Fn(Seen) -> F + Clone + Send + Sync + 'static,
    ) -> Self {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let all = seen.clone();
        let handle = async move |request: Request| {
            let (head, body) = request.into_parts();
            let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
            let seen = {
                let mut all = all.lock().unwrap();
                let seen = Seen {
                    number: all.len(),
                    method: head.method,
                    target: head.uri.to_string(),
                    headers: head.headers,
                    body,
                };
                all.push(seen.clone());
                seen
            };
            answer(seen).await
        };
        Self { url: format!("http://{}", serve(axum::Router::new().fallback(handle)).await), seen }
    }

    /// In front of a real server.
    pub async fn before(url: &str) -> Self {
        let url = url.to_owned();
        Self::start(move |seen| {
            let url = url.clone();
            async move { seen.forward(&url).await }
        })
        .await
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.seen.lock().unwrap().clone()
    }
}
