//! Reads the body of a request, under limits on size, time and memory.

use crate::refusal::{Reason, Refusal};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body;
use std::time::Duration;
use tokio::sync::{Semaphore, SemaphorePermit};

const READ_LIMIT: Duration = Duration::from_secs(15);
/// A body this small needs no share of a pool, so large ones cannot crowd it out.
const SMALL_BYTES: usize = 16 << 10;

/// The bytes that the larger bodies on one listener may take together. Each has its own, so that
/// callers who are not known yet cannot use up the proxy's.
pub static PUBLIC: Semaphore = Semaphore::const_new(128 << 20);
pub static PROXY: Semaphore = Semaphore::const_new(256 << 20);
pub static ADMIN: Semaphore = Semaphore::const_new(128 << 20);

/// A share of a pool. Keep it until the request is answered.
pub type Share = Vec<SemaphorePermit<'static>>;

pub async fn read(
    mut body: impl Body<Data = Bytes> + Unpin,
    pool: &'static Semaphore,
    max_bytes: usize,
    too_large: impl FnOnce() -> Refusal,
) -> Result<(Bytes, Share), Refusal> {
    let broken =
        || Reason::BadRequest.because("the request body did not arrive in time, or not whole");
    if body.size_hint().lower() > max_bytes as u64 {
        return Err(too_large());
    }
    let reading = async {
        let (mut bytes, mut share) = (Vec::new(), Share::new());
        while let Some(frame) = body.frame().await {
            let Ok(data) = frame.map_err(|_| broken())?.into_data() else { continue };
            if bytes.len() + data.len() > max_bytes {
                return Err(too_large());
            }
            // Most bodies are one small frame, which needs no copy.
            if bytes.is_empty() && data.len() <= SMALL_BYTES && body.is_end_stream() {
                return Ok((data, share));
            }
            bytes.extend_from_slice(&data);
            while bytes.len() > SMALL_BYTES * (share.len() + 1) {
                let more = u32::try_from(SMALL_BYTES)
                    .ok()
                    .and_then(|size| pool.try_acquire_many(size).ok());
                share.push(
                    more.ok_or(Reason::Busy.because("the server is busy with large requests"))?,
                );
            }
        }
        Ok((bytes.into(), share))
    };
    tokio::time::timeout(READ_LIMIT, reading).await.unwrap_or_else(|_| Err(broken()))
}
