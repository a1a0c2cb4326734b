//! Loads `decision_log`, `tracing` and `shadow`: where decisions go once they are made.

use super::loader::Loader;
use super::settings::{DecisionLogSettings, Protocol, ShadowSettings, TracingSettings};
use crate::base::diagnostic::{Diagnostics, Location};
use http::{HeaderMap, HeaderName, HeaderValue};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub struct DecisionLog {
    pub destination: Destination,
    pub includes_input: bool,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Destination {
    StandardOutput,
    File(PathBuf),
}

impl Destination {
    /// Opens the log for appending. It says who did what, so it is created readable by its owner
    /// only.
    pub fn open(path: &Path) -> std::io::Result<std::fs::File> {
        std::fs::OpenOptions::new().append(true).create(true).mode(0o600).open(path)
    }
}

impl DecisionLog {
    /// Checks that the log is writable. This creates the file, so only a server calls it. Pipes are
    /// skipped, since opening one blocks until it has a reader.
    pub fn check(&self, location: &Location, diagnostics: &mut Diagnostics) {
        if let Destination::File(path) = &self.destination
            && (!path.exists() || path.is_file() || path.is_dir())
            && let Err(error) = Destination::open(path)
        {
            let message = format!("cannot write the decision log {}: {error}", path.display());
            diagnostics.push(location.error(message, "name a file in a writable folder, or \"-\""));
        }
    }
}

pub struct Tracing {
    pub endpoint: url::Url,
    pub protocol: Protocol,
    pub headers: HeaderMap,
    /// The share of requests without a `traceparent` that are traced.
    pub sample_ratio: f64,
    pub service_name: String,
}

impl Loader<'_> {
    pub(super) fn decision_log(&mut self, given: DecisionLogSettings) -> Option<Arc<DecisionLog>> {
        if given.path.as_os_str().is_empty() {
            let remedy = "name a file, or write `\"-\"` for standard output";
            self.error(&["decision_log", "path"], "`path` is empty", remedy);
            return None;
        }
        let destination = match given.path {
            path if path == Path::new("-") => Destination::StandardOutput,
            path => Destination::File(self.folder.join(path)),
        };
        Some(Arc::new(DecisionLog { destination, includes_input: given.include_input }))
    }

    pub(super) fn tracing(&mut self, given: TracingSettings) -> Option<Arc<Tracing>> {
        let sample_ratio = given.sample_ratio.unwrap_or(0.0);
        if !(0.0..=1.0).contains(&sample_ratio) {
            let message = "`sample_ratio` is out of range";
            self.error(&["tracing", "sample_ratio"], message, "give a number from 0 to 1");
            return None;
        }
        let mut headers = HeaderMap::new();
        for (name, text) in &given.headers {
            let at = ["tracing", "headers", name];
            let Some(text) = self.secret(&at, text) else { continue };
            match name.parse::<HeaderName>().ok().zip(HeaderValue::from_bytes(text.as_bytes()).ok())
            {
                Some((name, value)) => drop(headers.insert(name, value)),
                None => self.error(
                    &at,
                    "this is not a valid header",
                    "write a name without spaces, and a value on one line",
                ),
            }
        }
        let endpoint = given.endpoint.0;
        // Guess the protocol: port 4318 or a path indicates OTLP over HTTP.
        let is_http = endpoint.port() == Some(4318) || endpoint.path() != "/";
        Some(Arc::new(Tracing {
            protocol: given.protocol.unwrap_or(if is_http {
                Protocol::Http
            } else {
                Protocol::Grpc
            }),
            service_name: given.service_name.unwrap_or_else(|| "ezauthz".to_owned()),
            endpoint,
            headers,
            sample_ratio,
        }))
    }

    pub(super) fn shadow(&mut self, given: &ShadowSettings) -> PathBuf {
        let path = self.folder.join(&given.config);
        if !path.is_file() {
            let message = format!("there is no file {}, so nothing is compared", path.display());
            self.warn(
                &["shadow", "config"],
                message,
                "paths are relative to the configuration file",
            );
        }
        path
    }
}
