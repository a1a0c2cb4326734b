//! Runs a unary gRPC call to completion, so that a failure can be replaced before it is sent.

use axum::response::Response;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use std::convert::Infallible;
use std::panic::AssertUnwindSafe;
use tonic::Status;
use tonic::codec::{BufferSettings, EncodeBody};
use tonic_prost::ProstEncoder;
use tower::{Service, ServiceExt};

#[derive(Debug)]
pub enum Failure {
    /// The gRPC error that tonic would have sent.
    Status(Status),
    Panic,
}

/// Runs a call on one of tonic's generated servers, from decoding to the last byte of the response.
pub async fn call<S, B>(server: S, request: http::Request<B>) -> Result<Response, Failure>
where
    S: Service<http::Request<B>, Response = http::Response<tonic::body::Body>, Error = Infallible>,
{
    let serving = async {
        let Ok(response) = server.oneshot(request).await;
        // tonic encodes lazily, so read the body here to catch encoding failures.
        let (head, body) = response.into_parts();
        let body = body.collect().await?;
        // A call that fails before sending a message has its status in the headers, not trailers.
        let ending = body.trailers().unwrap_or(&head.headers);
        if ending.get(Status::GRPC_STATUS).is_some_and(|code| code == "0") {
            return Ok(Response::from_parts(head, axum::body::Body::new(body)));
        }
        Err(Status::from_header_map(ending).unwrap_or_else(|| Status::unknown("no status")))
    };
    let served = AssertUnwindSafe(serving).catch_unwind().await;
    served.map_err(|_| Failure::Panic)?.map_err(Failure::Status)
}

/// A successful response with this message, to send in place of a [`Failure`].
pub fn response<M: prost::Message + 'static>(message: M) -> Response {
    let (encoder, messages) =
        (ProstEncoder::new(BufferSettings::default()), futures_util::stream::iter([Ok(message)]));
    #[expect(clippy::default_trait_access, reason = "tonic hides the type")]
    let body = EncodeBody::new_server(encoder, messages, None, Default::default(), None);
    let mut response = Response::new(axum::body::Body::new(body));
    response.headers_mut().insert(http::header::CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
    response
}

#[cfg(test)]
mod tests {
    use super::*;
    use bytes::Bytes;
    use envoy_types::pb::envoy::service::auth::v3::authorization_server::{
        Authorization, AuthorizationServer,
    };
    use envoy_types::pb::envoy::service::auth::v3::{CheckRequest, CheckResponse};
    use http_body_util::Full;
    use tonic::body::Body;

    struct Checker(fn() -> CheckResponse);

    #[tonic::async_trait]
    impl Authorization for Checker {
        async fn check(
            &self,
            _: tonic::Request<CheckRequest>,
        ) -> tonic::Result<tonic::Response<CheckResponse>> {
            Ok(self.0().into())
        }
    }

    fn server(answer: fn() -> CheckResponse) -> AuthorizationServer<Checker> {
        AuthorizationServer::new(Checker(answer))
    }

    fn request(body: Body) -> http::Request<Body> {
        http::Request::post("/envoy.service.auth.v3.Authorization/Check").body(body).unwrap()
    }

    fn empty_message() -> Body {
        Body::new(Full::new(Bytes::from_static(&[0; 5])))
    }

    fn panicking(body: Body) -> Body {
        Body::new(body.map_frame::<_, Bytes>(|_| panic!("on purpose")))
    }

    #[tokio::test]
    async fn a_panic_at_any_step_is_a_failure() {
        let sound = server(CheckResponse::default);
        assert!(call(sound.clone(), request(empty_message())).await.is_ok());
        let encoder_panics = ServiceExt::<http::Request<Body>>::map_response(
            sound.clone(),
            |response: http::Response<Body>| response.map(panicking),
        );
        for outcome in [
            call(sound, request(panicking(empty_message()))).await,
            call(server(|| panic!("on purpose")), request(empty_message())).await,
            call(encoder_panics, request(empty_message())).await,
        ] {
            assert!(matches!(outcome, Err(Failure::Panic)), "{outcome:?}");
        }
    }

    #[tokio::test]
    async fn a_response_that_cannot_be_encoded_is_a_failure() {
        let answer = || CheckResponse { status: Some(<_>::default()), ..CheckResponse::default() };
        let outcome = call(server(answer).max_encoding_message_size(1), request(empty_message()));
        let Err(Failure::Status(status)) = outcome.await else { panic!("it was sent") };
        assert_eq!(status.code(), tonic::Code::OutOfRange);
    }
}
