//! The plugin's responses to a browser: redirects, and a few short HTML pages.

use crate::base::secret::sha256;
use crate::model::refusal::{Reason, Refusal};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::StatusCode;
use url::Url;

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'self'";
/// The script that submits the form of [`posting`]. Without scripts, the user presses the button.
const SUBMIT: &str = "document.forms[0].submit()";
const STYLE: &str = "color-scheme:light dark;font:1rem/1.5 system-ui,sans-serif;max-width:32rem;margin:15vh auto;padding:0 1rem;overflow-wrap:anywhere";

/// A short HTML page. All its fields are escaped when it is rendered.
pub struct Page<'a> {
    pub title: &'a str,
    pub text: &'a str,
    /// A link's label, and its URL on this site.
    pub link: Option<(&'a str, &'a str)>,
    /// Whether the browser follows the link automatically, by a meta refresh.
    pub moves_on: bool,
}

fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.iter().fold(text.to_owned(), |text, (special, entity)| text.replace(*special, entity))
}

pub fn respond(status: StatusCode, reason: Reason, detail: &str, cookies: Vec<String>) -> Refusal {
    let response = Refusal::custom(status, reason, format!("openid-connect: {detail}"));
    with_cookies(response.header("cache-control", "no-store"), cookies)
}

pub fn with_cookies(response: Refusal, cookies: Vec<String>) -> Refusal {
    cookies.into_iter().fold(response, |response, cookie| response.header("set-cookie", cookie))
}

pub fn redirect(location: &str, reason: Reason, detail: &str, cookies: Vec<String>) -> Refusal {
    respond(StatusCode::FOUND, reason, detail, cookies).header("location", location)
}

impl Page<'_> {
    pub fn on(&self, response: Refusal) -> Refusal {
        let (title, text) = (escape(self.title), escape(self.text));
        let link = self.link.map(|(label, address)| (escape(label), escape(address)));
        let refresh = link.iter().filter(|_| self.moves_on).map(|(_, address)| {
            format!("<meta http-equiv=\"refresh\" content=\"0;url={address}\">\n")
        });
        let refresh: String = refresh.collect();
        let link =
            link.map(|(label, address)| format!("<p><a href=\"{address}\">{label}</a></p>\n"));
        let content = format!("<p>{text}</p>\n{}", link.unwrap_or_default());
        html(&title, &refresh, &content, POLICY, response)
    }
}

/// A page that makes the browser post `fields` to `url`.
pub fn posting(title: &str, url: &Url, fields: &[(&str, String)], response: Refusal) -> Refusal {
    let input = |(name, text): &(&str, String)| {
        format!("<input type=\"hidden\" name=\"{}\" value=\"{}\">\n", escape(name), escape(text))
    };
    let content = format!(
        "<form method=\"post\" action=\"{}\">\n{}<button>Continue</button>\n</form>\n<script>{SUBMIT}</script>\n",
        escape(url.as_str()),
        fields.iter().map(input).collect::<String>(),
    );
    let script = STANDARD.encode(sha256(SUBMIT));
    html(&escape(title), "", &content, &format!("{POLICY}; script-src 'sha256-{script}'"), response)
}

/// Wraps the content in an HTML document. `title`, `head` and `content` must already be escaped.
fn html(title: &str, head: &str, content: &str, policy: &str, response: Refusal) -> Refusal {
    let body = format!(
        "<!doctype html>\n<html lang=\"en\" style=\"{STYLE}\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n{head}\
         <title>{title}</title>\n<h1>{title}</h1>\n{content}</html>\n"
    );
    Refusal { body, ..response }
        .header("content-type", "text/html; charset=utf-8")
        .header("content-security-policy", policy)
        // A callback's URL holds the authorization code, which must not leak in `Referer`.
        .header("referrer-policy", "no-referrer")
}
