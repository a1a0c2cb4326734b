//! Reads the body of a request from a caller who is not known yet.

use crate::decision::{Reason, Refusal};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use std::time::Duration;
use tokio::sync::{Semaphore, SemaphorePermit};

const READ_LIMIT: Duration = Duration::from_secs(15);
/// A body this small needs no share of `LARGE_BODIES`, so large ones cannot crowd it out.
const SMALL_BYTES: usize = 16 << 10;

/// The bytes that all larger bodies may take together.
static LARGE_BODIES: Semaphore = Semaphore::const_new(128 << 20);

/// A share of the memory for bodies. Keep it until the request is answered.
pub type Share = Vec<SemaphorePermit<'static>>;

pub async fn read(
    mut body: axum::body::Body,
    max_bytes: usize,
    too_large: Refusal,
) -> Result<(Bytes, Share), Refusal> {
    let broken =
        || Reason::BadRequest.because("the request body did not arrive in time, or not whole");
    if body.size_hint().lower() > max_bytes as u64 {
        return Err(too_large);
    }
    let reading = async {
        let (mut bytes, mut share) = (Vec::new(), Share::new());
        while let Some(frame) = body.frame().await {
            let Ok(data) = frame.map_err(|_| broken())?.into_data() else { continue };
            if bytes.len() + data.len() > max_bytes {
                return Err(too_large);
            }
            bytes.extend_from_slice(&data);
            while bytes.len() > SMALL_BYTES * (share.len() + 1) {
                let more = u32::try_from(SMALL_BYTES)
                    .ok()
                    .and_then(|size| LARGE_BODIES.try_acquire_many(size).ok());
                share.push(
                    more.ok_or(Reason::Busy.because("the server is busy with large requests"))?,
                );
            }
        }
        Ok((bytes.into(), share))
    };
    tokio::time::timeout(READ_LIMIT, reading).await.unwrap_or_else(|_| Err(broken()))
}
