//! Reads the body of a request, under limits on size, time and memory.

use crate::model::refusal::{Reason, Refusal};
use crate::model::request::memory;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body;
use std::time::Duration;

const READ_LIMIT: Duration = Duration::from_secs(15);

pub async fn read_whole(
    mut body: impl Body<Data = Bytes> + Unpin,
    max_bytes: usize,
    too_large: impl FnOnce() -> Refusal,
) -> Result<Bytes, Refusal> {
    let broken =
        || Reason::BadRequest.because("the request body did not arrive in time, or not whole");
    if body.size_hint().lower() > max_bytes as u64 {
        return Err(too_large());
    }
    let reading = async {
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await {
            let Ok(data) = frame.map_err(|_| broken())?.into_data() else { continue };
            if bytes.len() + data.len() > max_bytes {
                return Err(too_large());
            }
            // Charged twice, since decoding a message copies it, and so does a policy's input.
            memory::hold(2 * data.len())?;
            // Most bodies are one frame, which needs no copy.
            if bytes.is_empty() && body.is_end_stream() {
                return Ok(data);
            }
            bytes.extend_from_slice(&data);
        }
        Ok(bytes.into())
    };
    tokio::time::timeout(READ_LIMIT, reading).await.unwrap_or_else(|_| Err(broken()))
}
