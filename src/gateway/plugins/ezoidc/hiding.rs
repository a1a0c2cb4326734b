//! Keeps the caller's own credentials from the upstream, which could otherwise use them to call us.

use super::Ezoidc;
use super::settings::IdentityKind;
use crate::base::format::credentials::basic_credentials;
use crate::gateway::chain::Exchange;
use crate::model::decision::RequestEdits;
use crate::model::request::managed::PROXY_AUTHORIZATION;
use crate::model::request::{Http, pairs};
use percent_encoding::percent_decode_str;

impl Ezoidc {
    /// Hides tokens in the query and cookies. This is done early, since later plugins may forward
    /// the whole query or all cookies.
    pub(super) fn hide_early(&self, exchange: &mut Exchange<'_>) {
        let Exchange { request, upstream, proxy_caller, .. } = exchange;
        let Some(http) = request.http() else { return };
        if proxy_caller.is_some() {
            // A third party never gets the token, whatever the settings.
            let token = http.proxy_token();
            token.inspect(|token| {
                hide_headers_holding(token, http, |name| name == PROXY_AUTHORIZATION, upstream)
            });
            return;
        }
        let sources = self.settings.token_from.iter().filter(|_| self.settings.hide_credentials);
        for source in sources.filter(|source| source.header().is_none()) {
            let (location, token) = (source.location(), source.read(request));
            if let Some(token) =
                token.filter(|it| Some(it) == self.settings.token(request).as_ref())
            {
                location.hide_with_copies(http, upstream);
                hide_headers_holding(&token, http, |name| self.hidden.contains(name), upstream);
            } else if location.read(http).is_some() {
                location.hide(http, upstream);
            }
        }
    }

    /// Hides the caller's credentials and their copies: some SDKs send their key in two headers.
    pub(super) fn hide(&self, exchange: &mut Exchange<'_>) {
        let Exchange { request, upstream, caller, proxy_caller, .. } = exchange;
        let is_consumers = self.settings.hide_credentials
            && self.settings.identity.contains(&IdentityKind::Consumer);
        let location =
            caller.as_ref().and_then(|caller| caller.location.as_ref()).filter(|_| is_consumers);
        if let Some((location, http)) = location.zip(request.http()) {
            location.hide_with_copies(http, upstream);
        }
        // On the egress proxy, `Authorization` is between the program and the third party.
        if proxy_caller.is_some() {
            return;
        }
        self.hidden.iter().for_each(|name| upstream.remove_client_header(name));
        let Some(http) = request.http().filter(|_| self.settings.hide_credentials) else { return };
        // `Proxy-Authorization` is meant for the proxy, whatever its content or encoding.
        if http.header(PROXY_AUTHORIZATION).is_some() {
            upstream.remove_client_header(PROXY_AUTHORIZATION);
        }
        if let Some(token) = self.settings.token(request) {
            hide_headers_holding(&token, http, |name| self.hidden.contains(name), upstream);
        }
    }
}

/// Removes every header that contains the token, such as a `Referer` with it in the query, except
/// those that are hidden anyway. From `Cookie`, only the cookies that contain it are removed.
fn hide_headers_holding(
    token: &str,
    http: &Http,
    is_hidden: impl Fn(&str) -> bool,
    upstream: &mut RequestEdits,
) {
    let has_token = |text: &str| {
        text.contains(token)
            || (text.contains('%') && percent_decode_str(text).decode_utf8_lossy().contains(token))
            || basic_credentials(text)
                .is_some_and(|(user, password)| user.contains(token) || password.contains(token))
    };
    let others = http.headers().filter(|(name, _)| !is_hidden(name));
    for (name, _) in others.filter(|(_, text)| has_token(text)) {
        if name == "cookie" {
            upstream.edit_cookies(http, |header| {
                Some(pairs::without_cookies(header, has_token))
                    .filter(|rest| !has_token(rest))
                    .unwrap_or_default()
            });
        } else {
            upstream.remove_client_header(name);
        }
    }
}
