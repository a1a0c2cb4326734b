//! What a person sees of the plugin: redirects, and a few short pages.

use crate::refusal::{Reason, Response};
use http::StatusCode;

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'self'";
const STYLE: &str = "color-scheme:light dark;font:1rem/1.5 system-ui,sans-serif;max-width:32rem;margin:15vh auto;padding:0 1rem;overflow-wrap:anywhere";

/// All of its texts are escaped.
pub struct Page<'a> {
    pub title: &'a str,
    pub text: &'a str,
    /// A label, and an address on this site.
    pub link: Option<(&'a str, &'a str)>,
    /// Whether the browser follows the link by itself.
    pub moves_on: bool,
}

fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.iter().fold(text.to_owned(), |text, (special, entity)| text.replace(*special, entity))
}

pub fn respond(status: StatusCode, reason: Reason, detail: &str, cookies: Vec<String>) -> Response {
    let response = Response::new(status, reason, format!("openid-connect: {detail}"));
    let response = response.header("cache-control", "no-store");
    cookies.into_iter().fold(response, |response, cookie| response.header("set-cookie", cookie))
}

pub fn redirect(location: &str, reason: Reason, detail: &str, cookies: Vec<String>) -> Response {
    respond(StatusCode::FOUND, reason, detail, cookies).header("location", location)
}

impl Page<'_> {
    pub fn on(&self, response: Response) -> Response {
        let (title, text) = (escape(self.title), escape(self.text));
        let link = self.link.map(|(label, address)| (escape(label), escape(address)));
        let refresh = link.iter().filter(|_| self.moves_on).map(|(_, address)| {
            format!("<meta http-equiv=\"refresh\" content=\"0;url={address}\">\n")
        });
        let refresh: String = refresh.collect();
        let link =
            link.map(|(label, address)| format!("<p><a href=\"{address}\">{label}</a></p>\n"));
        let body = format!(
            "<!doctype html>\n<html lang=\"en\" style=\"{STYLE}\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width\">\n{refresh}\
             <title>{title}</title>\n<h1>{title}</h1>\n<p>{text}</p>\n{}</html>\n",
            link.unwrap_or_default()
        );
        Response { body, ..response }
            .header("content-type", "text/html; charset=utf-8")
            .header("content-security-policy", POLICY)
            // A callback's address holds its code.
            .header("referrer-policy", "no-referrer")
    }
}
