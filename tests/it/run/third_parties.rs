//! An HTTP API and a git server. Both want a key, and both echo it in their errors.

use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use http::{HeaderMap, StatusCode};
use serde_json::json;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use tokio::io::AsyncWriteExt;
use tokio::sync::Notify;

#[derive(Clone, Default)]
pub struct ThirdParty {
    /// The headers of each request.
    pub seen: Arc<Mutex<Vec<HeaderMap>>>,
    /// Lets a streamed reply go on after its first event.
    pub resume: Arc<Notify>,
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).map_or("", |value| value.to_str().unwrap())
}

impl ThirdParty {
    /// Serves the git repositories in `repositories` below `/git`, and the API everywhere else.
    pub fn routes(&self, repositories: PathBuf) -> axum::Router {
        let this = self.clone();
        axum::Router::new().fallback(async move |request: Request| {
            let (head, body) = request.into_parts();
            this.seen.lock().unwrap().push(head.headers.clone());
            let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
            let key = header(&head.headers, "authorization");
            match head.uri.path() {
                "/ok" => format!("got {} bytes", body.len()).into_response(),
                "/whose" => {
                    format!("renewed: {}", head.headers.contains_key("x-renewed")).into_response()
                }
                "/v1/chat/completions" => this.completion(key),
                path if path.starts_with("/git/") => git(&repositories, &head, &body).await,
                "/locked.git/info/refs" => {
                    (StatusCode::FORBIDDEN, format!("bad key: {key}\n")).into_response()
                }
                _ => {
                    let body = json!({"error": {"message": format!("bad key: {key}")}});
                    let headers = [("x-echo", key), ("content-type", "application/json")];
                    (StatusCode::UNAUTHORIZED, headers, body.to_string()).into_response()
                }
            }
        })
    }

    /// Server-sent events of a chat completion, as `openai` reads them. The key spans two chunks.
    fn completion(&self, key: &str) -> Response {
        let event = |text: &str| {
            let choice = json!({"index": 0, "delta": {"content": text}, "finish_reason": null});
            let chunk = json!({"id": "1", "object": "chat.completion.chunk", "created": 1, "model": "any", "choices": [choice]});
            format!("data: {chunk}\n\n")
        };
        let rest = event(key) + "data: [DONE]\n\n";
        let (start, end) = rest.split_at(rest.find(key).unwrap() + key.len() - 9);
        let chunks = [event("Your key is"), start.to_owned(), end.to_owned()];
        let resume = self.resume.clone();
        let chunks = futures_util::stream::iter(chunks).enumerate().then(move |(number, chunk)| {
            let resume = resume.clone();
            async move {
                if number == 1 {
                    resume.notified().await;
                }
                tokio::task::yield_now().await;
                Ok::<_, std::convert::Infallible>(chunk)
            }
        });
        ([("content-type", "text/event-stream")], Body::from_stream(chunks)).into_response()
    }
}

/// Runs `git http-backend` as a CGI program.
async fn git(repositories: &Path, head: &http::request::Parts, body: &[u8]) -> Response {
    let mut command = super::program::bare("git");
    command.arg("http-backend").env("GIT_PROJECT_ROOT", repositories).envs([
        ("GIT_HTTP_EXPORT_ALL", "1"),
        ("REMOTE_USER", "agent"),
        ("REQUEST_METHOD", head.method.as_str()),
        ("PATH_INFO", head.uri.path().strip_prefix("/git").unwrap()),
        ("QUERY_STRING", head.uri.query().unwrap_or_default()),
        ("CONTENT_TYPE", header(&head.headers, "content-type")),
        ("HTTP_CONTENT_ENCODING", header(&head.headers, "content-encoding")),
        ("HTTP_GIT_PROTOCOL", header(&head.headers, "git-protocol")),
    ]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    let writing = async move { input.write_all(body).await };
    let output = tokio::join!(writing, child.wait_with_output()).1.unwrap().stdout;
    let end = memchr::memmem::find(&output, b"\r\n\r\n").unwrap();
    let mut reply = Response::builder();
    for line in std::str::from_utf8(&output[..end]).unwrap().lines() {
        reply = match line.split_once(": ").unwrap() {
            ("Status", status) => reply.status(&status[..3]),
            (name, value) => reply.header(name, value),
        };
    }
    reply.body(output[end + 4..].to_vec().into()).unwrap()
}
