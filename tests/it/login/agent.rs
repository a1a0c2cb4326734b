//! A client with cookies, for what a browser will not do on demand: stop half way, change nodes,
//! or send an old cookie.

use super::*;
use base64::Engine;
use url::Url;

#[derive(Clone)]
pub struct Agent {
    proxy: String,
    /// Host, path, name and value, oldest first.
    cookies: Vec<[String; 4]>,
    pub headers: Vec<(&'static str, String)>,
}

#[derive(Debug)]
pub struct Page {
    pub url: Url,
    pub status: u16,
    pub headers: http::HeaderMap,
    pub body: String,
}

impl Page {
    pub fn location(&self) -> Url {
        let location = self.headers.get("location").unwrap_or_else(|| panic!("{self:?}"));
        self.url.join(location.to_str().unwrap()).unwrap()
    }

    pub fn set_cookies(&self) -> Vec<&str> {
        self.headers.get_all("set-cookie").iter().map(|line| line.to_str().unwrap()).collect()
    }

    /// A header that the upstream got.
    pub fn upstream(&self, name: &str) -> Option<String> {
        let seen: Value = serde_json::from_str(&self.body).unwrap_or_default();
        assert!(self.status == 200 && seen["headers"].is_object(), "{self:?}");
        seen["headers"][name][0].as_str().map(str::to_owned)
    }

    pub fn decoded(&self, name: &str) -> Value {
        let json = base64::engine::general_purpose::STANDARD.decode(self.upstream(name).unwrap());
        serde_json::from_slice(&json.unwrap()).unwrap()
    }
}

impl Agent {
    pub fn at(node: &Node) -> Self {
        Self::through(&node.envoy.address)
    }

    pub fn through(proxy: &str) -> Self {
        Self { proxy: proxy.to_owned(), cookies: Vec::new(), headers: Vec::new() }
    }

    /// With the same cookies.
    pub fn moved_to(&self, node: &Node) -> Self {
        Self { proxy: node.envoy.address.clone(), ..self.clone() }
    }

    /// The names of the site's cookies that begin so.
    pub fn cookies(&self, prefix: &str) -> Vec<&str> {
        let own = self.cookies.iter().filter(|[host, ..]| host == "localhost");
        own.map(|[_, _, name, _]| name.as_str()).filter(|name| name.starts_with(prefix)).collect()
    }

    pub fn forget_the_provider(&mut self) {
        self.cookies.retain(|[host, ..]| host == "localhost");
    }

    pub async fn get(&mut self, address: &str) -> Page {
        self.send(Url::parse(SITE).unwrap().join(address).unwrap(), None).await
    }

    async fn send(&mut self, url: Url, form: Option<String>) -> Page {
        let host = url.host_str().unwrap().to_owned();
        assert!(url.as_str().starts_with(SITE) || host == "127.0.0.1", "led to {url}");
        let target = url.as_str().replacen(SITE, &format!("http://{}", self.proxy), 1);
        let mut request = match form {
            Some(form) => http().post(target).body(form),
            None => http().get(target),
        };
        let sent = self
            .cookies
            .iter()
            .filter(|[of, path, ..]| *of == host && url.path().starts_with(path));
        let sent: Vec<_> = sent.map(|[_, _, name, value]| format!("{name}={value}")).collect();
        let cookie = (!sent.is_empty()).then(|| ("cookie", sent.join("; ")));
        for (name, text) in self.headers.iter().chain(&cookie) {
            request = request.header(*name, text);
        }
        let reply = request.header("host", url.authority()).send().await.unwrap();
        let (status, headers) = (reply.status().as_u16(), reply.headers().clone());
        let page = Page { url, status, headers, body: reply.text().await.unwrap() };
        page.set_cookies().into_iter().for_each(|line| self.keep(&host, line));
        page
    }

    fn keep(&mut self, host: &str, line: &str) {
        let pair = line.split(';').next().unwrap();
        assert!(pair.len() <= 4096, "a browser would drop {line}");
        let (name, value) = pair.split_once('=').unwrap();
        let path = line.split("; ").find_map(|part| part.strip_prefix("path=")).unwrap_or("/");
        let cookie = [host, path, name, value].map(str::to_owned);
        self.cookies.retain(|held| held[..3] != cookie[..3]);
        self.cookies.extend((!value.is_empty()).then_some(cookie));
    }

    /// Follows redirects, and fills in the provider's form, until the next address is the site's.
    pub async fn callback(&mut self, redirect: &Page, user: &str) -> String {
        let mut url = redirect.location();
        for _ in 0..10 {
            if url.as_str().starts_with(SITE) {
                return url.into();
            }
            let mut page = self.send(url.clone(), None).await;
            if page.status == 200 {
                let form = url::form_urlencoded::Serializer::new(String::new())
                    .append_pair("user", user)
                    .finish();
                page = self.send(url, Some(form)).await;
            }
            url = page.location();
        }
        panic!("the provider keeps redirecting");
    }

    /// The page on which a login from `address` ends.
    pub async fn log_in(&mut self, address: &str, user: &str) -> Page {
        let redirect = self.get(address).await;
        self.finish(&redirect, user).await
    }

    pub async fn finish(&mut self, redirect: &Page, user: &str) -> Page {
        let callback = self.callback(redirect, user).await;
        let answer = self.get(&callback).await;
        if answer.status == 302 { self.send(answer.location(), None).await } else { answer }
    }
}
