//! Peers that speak more than plain HTTP/1, or nothing at all.

use hyper_util::rt::{TokioExecutor, TokioIo};
use std::sync::{Arc, Mutex};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

async fn listen<F: Future<Output: Send> + Send + 'static>(
    handle: impl Fn(TcpStream) -> F + Send + 'static,
) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(handle(stream));
        }
    });
    port
}

/// A server that refuses everything, and quotes what it was sent.
pub struct Quoting {
    pub port: u16,
    heard: Arc<Mutex<String>>,
}

impl Quoting {
    pub fn heard(&self) -> String {
        self.heard.lock().unwrap().clone()
    }

    /// Redis quotes the arguments of a command that it lacks, and so of an `AUTH` that is renamed.
    pub async fn redis() -> Self {
        let heard = Arc::new(Mutex::new(String::new()));
        let all = heard.clone();
        let port = listen(move |mut stream| {
            let all = all.clone();
            async move {
                let mut bytes = vec![0; 64 << 10];
                while let Ok(count @ 1..) = stream.read(&mut bytes).await {
                    let text = format!("\r\n{}", String::from_utf8_lossy(&bytes[..count]));
                    *all.lock().unwrap() += &text;
                    for command in text.split("\r\n*").skip(1) {
                        let words = command.split("\r\n").skip(2).step_by(2).take(6);
                        let words = words.map(|word| format!("'{}' ", word.escape_debug()));
                        let reply =
                            format!("-ERR unknown command {}\r\n", words.collect::<String>());
                        let _ = stream.write_all(reply.as_bytes()).await;
                    }
                }
            }
        });
        Self { port: port.await, heard }
    }

    pub async fn grpc() -> Self {
        let heard = Arc::new(Mutex::new(String::new()));
        let all = heard.clone();
        let refuse = async move |headers: http::HeaderMap, body: bytes::Bytes| {
            let text = format!("{headers:?} {}", body.escape_ascii());
            *all.lock().unwrap() += &text;
            tonic::Status::unavailable(format!("refused {text}")).into_http::<axum::body::Body>()
        };
        let service =
            hyper_util::service::TowerToHyperService::new(axum::Router::new().fallback(refuse));
        let port = listen(move |stream| {
            hyper::server::conn::http2::Builder::new(TokioExecutor::new())
                .serve_connection(TokioIo::new(stream), service.clone())
        });
        Self { port: port.await, heard }
    }
}
