//! The forward-auth adapter, `/forward-auth/PROXY`: a Check for proxies that call in plain HTTP.
//!
//! These proxies forward the request on any 2xx, so only an allow may have such a status.

mod allow;
mod denial;
mod headers;
mod proxy;
mod request;
mod settings;

pub use proxy::PATH;

use super::decider::{Decider, catch_panic, check};
use super::grpc_caller;
use super::reply::Reply;
use crate::audit::{Observation, Parent};
use crate::model::decision::{Decision, Outcome, Record};
use crate::model::refusal::Refusal;
use crate::model::request::RequestId;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use http::HeaderMap;
use proxy::Proxy;
use settings::Settings;

const API: &str = "forward-auth";

pub fn routes(decider: Decider) -> axum::Router {
    let routes = ["", "/", "/{*rest}"].into_iter().fold(axum::Router::new(), |routes, end| {
        routes.route(&format!("{PATH}{end}"), any(handle))
    });
    routes.with_state(decider)
}

async fn handle(State(decider): State<Decider>, request: Request) -> Response {
    let proxy = Proxy::named_by(request.uri());
    let id = proxy
        .filter(|proxy| proxy.sets_request_id())
        .and_then(|_| RequestId::adopt(request.headers().get("x-request-id")?.to_str().ok()?))
        .unwrap_or_else(RequestId::generate);

    // Adapt the decision to the proxy before logging it, so that the log shows what the client got.
    let mut allowed = None;
    let observation = decider.start(API, || Parent::of_headers(request.headers()));
    let deciding = async {
        decide(&observation, &id, proxy, request, &mut allowed).await.unwrap_or_else(Decision::from)
    };
    let decision = catch_panic(Box::pin(deciding)).await;
    decider.audit.finish(observation, &id, &decision);
    let Decision { outcome, record } = decision;
    let reply = match (outcome, allowed) {
        (Outcome::Allow(_), Some(headers)) => return headers.into_response(),
        (Outcome::Refuse(refusal), _) => Reply::refusal(&id, refusal),
        (Outcome::Allow(_) | Outcome::Variables(_), _) => {
            Reply::standard(&id, &Refusal::internal("the decision does not fit forward-auth"))
        }
    };
    denial::encode(proxy, reply.with(record.reply_headers))
}

/// Logs and refuses a request without reading it.
pub fn refuse(decider: &Decider, uri: &http::Uri, refusal: &Refusal) -> Response {
    let reply = Reply::standard(&decider.report_unread(API, refusal), refusal);
    denial::encode(Proxy::named_by(uri), reply)
}

/// Decides, and adapts the decision to the proxy. On an allow, puts the response headers in
/// `allowed`.
async fn decide(
    observation: &Observation,
    id: &RequestId,
    proxy: Option<Proxy>,
    request: Request,
    allowed: &mut Option<HeaderMap>,
) -> Result<Decision, Refusal> {
    let settings = Settings::parse(proxy.ok_or_else(Proxy::unnamed)?, request.uri())?;
    let (incoming, client) = request::read(&settings, request).await?;
    let is_grpc = grpc_caller::is_grpc_request(&incoming);
    let Decision { mut outcome, mut record } =
        check(observation, id, Box::new(incoming), is_grpc).await;
    let fitted = match &mut outcome {
        Outcome::Allow(upstream) => {
            allow::encode(&settings, &client, upstream, &record.reply_headers)
                .map(|headers| *allowed = Some(headers))
        }
        Outcome::Refuse(refusal) if refusal.is_custom() => {
            denial::fit(settings.proxy, refusal, &record.reply_headers)
        }
        Outcome::Variables(_) => Err(Refusal::internal("body mode ran behind forward-auth")),
        Outcome::Refuse(_) => Ok(()),
    };
    if let Err(refusal) = fitted {
        // Keep `reply_headers`: a session may have been renewed, or a quota used.
        (outcome, record) = (Outcome::Refuse(refusal), Record { released: Vec::new(), ..record });
    }
    Ok(Decision { outcome, record })
}
