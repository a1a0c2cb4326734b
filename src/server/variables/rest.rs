//! The adapter for ezoidc's REST API, `/ezoidc/1.0/variables`.

use super::egress;
use crate::model::decision::{Decision, Outcome};
use crate::model::refusal::Refusal;
use crate::model::request::{MAX_PARAMS_BYTES, Params, RequestId, VariablesCall, pairs, too_large};
use crate::server::decider::Decider;
use crate::server::envoy::child::ChildEnvoy;
use crate::server::reply::Reply;
use crate::server::transport::body;
use axum::extract::{Request, State};
use axum::routing::get;
use http::{HeaderMap, Method, StatusCode};
use std::sync::Arc;

const API: &str = "rest";

pub fn routes(decider: Decider, child: Option<Arc<ChildEnvoy>>) -> axum::Router {
    let routes = ["", "/"].into_iter().fold(axum::Router::new(), |routes, end| {
        routes
            .route(&format!("/ezoidc{end}"), get(about))
            .route(&format!("/ezoidc/1.0/variables{end}"), get(variables).post(variables))
    });
    routes.with_state((decider, child))
}

async fn about() -> Reply {
    #[derive(serde::Serialize)]
    struct About {
        ezoidc: bool,
        api_version: &'static str,
    }
    Reply::json(&RequestId::generate(), StatusCode::OK, &About { ezoidc: true, api_version: "1.0" })
}

async fn variables(
    State((decider, child)): State<(Decider, Option<Arc<ChildEnvoy>>)>,
    request: Request,
) -> Reply {
    let (head, body) = request.into_parts();
    let body = Some(body).filter(|_| head.method == Method::POST).unwrap_or_default();
    let bytes = match body::read_whole(body, MAX_PARAMS_BYTES, too_large).await {
        Ok(bytes) => bytes,
        Err(refusal) => return refuse(&decider, &refusal),
    };
    let id = RequestId::generate();
    let call = VariablesCall {
        authorization: authorization(&head.headers),
        params: Params::Body(bytes),
        peer: head.extensions.get().copied(),
    };
    let Decision { outcome, record } = decider.variables(API, &id, call, &head.headers).await;
    let reply = match outcome {
        Outcome::Variables(released) => {
            let wants_egress = head
                .uri
                .query()
                .and_then(|it| pairs::parameter(it, "egress"))
                .is_some_and(|it| it == "true");
            let host = head.headers.get(http::header::HOST).and_then(|host| host.to_str().ok());
            let authority = head.uri.authority().map(http::uri::Authority::as_str).or(host);
            let describe = || {
                egress::describe(&decider.snapshots.borrow(), &record, authority, child.as_deref())
            };
            Reply::variables(
                &id,
                &released,
                &record.unavailable,
                wants_egress.then(describe).flatten(),
            )
        }
        Outcome::Refuse(refusal) => Reply::refusal_of_variables(&id, refusal),
        Outcome::Allow(_) => {
            Reply::standard(&id, &Refusal::internal("a Variables call gave no variables"))
        }
    };
    reply.with(record.reply_headers)
}

/// Logs and refuses a call without reading it.
pub fn refuse(decider: &Decider, refusal: &Refusal) -> Reply {
    Reply::standard(&decider.report_unread(API, refusal), refusal)
}

/// The `Authorization` header. Repeats are joined with commas, as in Envoy, so they never verify.
pub fn authorization(headers: &HeaderMap) -> Option<String> {
    let values = headers
        .get_all(http::header::AUTHORIZATION)
        .iter()
        .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
    values.reduce(|joined, value| joined + "," + &value)
}
