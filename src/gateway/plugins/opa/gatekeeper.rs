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
            let lines = || value::array(http.header_values(name));
            (canonical(name), if self.single_strings { joined.into() } else { lines() })
        });
        let port = http.sent.source.address.map_or(0, |address| address.port());
        let client = http.remote_addr.map(|address| SocketAddr::new(address, port).to_string());
        let is_readable = || http.plain_body("the policy").is_ok();
        let body = if self.reads_body || is_readable() { plain_body(http)? } else { "".into() };
        Ok(value::object([
            ("method", http.sent.method.as_str().into()),
            ("path", http.path.as_str().into()),
            ("host", http.sent.authority.as_str().into()),
            ("protocol", http.sent.protocol.as_str().into()),
            ("remote_addr", client.unwrap_or_default().into()),
            ("user_agent", http.header("user-agent").unwrap_or_default().into()),
            ("headers", value::object(headers)),
            ("body", body),
        ]))
    }
}
