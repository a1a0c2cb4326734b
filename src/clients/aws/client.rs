//! An HTTP client for the AWS SDK that uses our connection pool. The SDK's own client does not
//! bound its connections, and reads the system's roots only once.

use crate::clients;
use crate::clients::http::{ConnectionKey, FetchError, Lane, Request};
use aws_smithy_runtime_api::box_error::BoxError;
use aws_smithy_runtime_api::client::http::{
    HttpConnector, HttpConnectorFuture, SharedHttpClient, SharedHttpConnector, http_client_fn,
};
use aws_smithy_runtime_api::client::orchestrator::{HttpRequest, HttpResponse};
use aws_smithy_runtime_api::client::result::ConnectorError;
use std::time::Duration;
use tokio::time::Instant;
use url::{Host, Url};

const MAX_REPLY_BYTES: usize = 1 << 20;

pub fn shared() -> SharedHttpClient {
    http_client_fn(|settings, _| {
        // Honour the short timeouts of the credential chain, whose metadata service may be absent.
        let limit = settings.read_timeout().map_or(clients::http::TIMEOUT, |read| {
            read.max(settings.connect_timeout().unwrap_or_default())
        });
        SharedHttpConnector::new(Connector { limit })
    })
}

#[derive(Debug)]
struct Connector {
    limit: Duration,
}

impl HttpConnector for Connector {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let deadline = Instant::now() + self.limit;
        HttpConnectorFuture::new(async move {
            send(request, deadline).await.map_err(|error| match error.downcast_ref() {
                // The SDK retries I/O errors.
                Some(FetchError::Transport(_)) => ConnectorError::io(error),
                _ => ConnectorError::other(error, None),
            })
        })
    }
}

async fn send(request: HttpRequest, deadline: Instant) -> Result<HttpResponse, BoxError> {
    let url = Url::parse(request.uri())?;
    let mut key = ConnectionKey::to(&url);
    key.is_direct |= is_metadata_service(&url);
    let (head, body) = request.try_into_http1x()?.into_parts();
    let body = body.bytes().ok_or("the request's body is a stream")?;
    let request =
        Request { method: head.method, url, headers: head.headers, body: body.to_vec().into() };
    let reply =
        clients::http::exchange(Lane::Calls, key, request, deadline, MAX_REPLY_BYTES).await?;
    let mut response = http::Response::new(reply.body.into());
    (*response.status_mut(), *response.headers_mut()) = (reply.status, reply.headers);
    Ok(HttpResponse::try_from(response)?)
}

/// Metadata services must bypass proxies: a proxy would see the credentials, or return its own.
fn is_metadata_service(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_link_local(),
        Some(Host::Ipv6(address)) => address.segments().starts_with(&[0xfd00, 0xec2]),
        _ => false,
    }
}
