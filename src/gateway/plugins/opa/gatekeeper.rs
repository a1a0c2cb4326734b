//! The `gatekeeper` dialect: `GoGatekeeper`'s input format. Only a result of `true` allows.

use super::input::{canonical, plain_body};
use crate::model::refusal::Refusal;
use crate::model::request::Http;
use crate::rego::{Value, value};
use std::net::SocketAddr;

pub struct Gatekeeper {
    /// Whether each header is one string rather than an array.
    pub single_strings: bool,
    pub reads_body: bool,
}

impl Gatekeeper {
    pub(super) fn input(&self, http: &Http) -> Result<Value, Refusal> {
        let headers = http.headers().map(|(name, joined)| {
            (
                canonical(name),
                if self.single_strings {
                    joined.into()
                } else {
                    value::array(http.header_values(name))
                },
            )
        });
        let port = http.sent.source.address.map_or(0, |address| address.port());
        let texts = [
            ("method", http.sent.method.clone()),
            ("path", http.path.clone()),
            ("host", http.sent.authority.clone()),
            ("protocol", http.sent.protocol.clone()),
            (
                "remote_addr",
                http.remote_addr
                    .map(|address| SocketAddr::new(address, port).to_string())
                    .unwrap_or_default(),
            ),
            ("user_agent", http.header("user-agent").unwrap_or_default().to_owned()),
        ];
        let is_readable = || http.plain_body("the policy").is_ok();
        let body = if self.reads_body || is_readable() { plain_body(http)? } else { "".into() };
        Ok(value::object(
            texts
                .map(|(key, text)| (key, text.into()))
                .into_iter()
                .chain([("headers", value::object(headers)), ("body", body)]),
        ))
    }
}
