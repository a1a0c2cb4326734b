//! Each way to ask ezauthz. What the asker may see of an answer is kept for the search.

use crate::leaks::rig::{ADMIN_KEY, FORMATS, Rig};
use crate::support::server::{channel, check_request, get_variables, http_request};
use envoy_types::pb::envoy::service::auth::v3::authorization_client::AuthorizationClient;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::google::protobuf::value::Kind;
use serde_json::{Value, json};

pub type Headers<'a> = &'a [(&'a str, &'a str)];

pub struct Answer {
    /// The status, which is 200 for an allow, and the reason.
    pub verdict: String,
    /// The headers for the upstream, a line each.
    pub upstream: String,
    /// The headers for the client.
    pub headers: Vec<(String, String)>,
    pub body: String,
}

async fn whole(request: reqwest::RequestBuilder) -> (u16, String, String) {
    let reply = request.send().await.unwrap();
    (reply.status().as_u16(), format!("{:?}", reply.headers()), reply.text().await.unwrap())
}

impl Rig {
    pub async fn check(&self, target: &str, headers: Headers<'_>) -> Answer {
        let mut request = http_request("");
        (request.path, request.scheme) = (target.to_owned(), "http".to_owned());
        request.headers =
            headers.iter().map(|(name, text)| ((*name).into(), (*text).into())).collect();
        let mut client = AuthorizationClient::new(channel(&self.server.authz).await);
        let mut request = check_request(request);
        if self.config.contains("\nenvoy:") {
            let extensions = &mut request.attributes.as_mut().unwrap().context_extensions;
            extensions.insert("ezauthz.managed".to_owned(), "body".to_owned());
        }
        let reply = client.check(request).await.unwrap().into_inner();
        let metadata = reply.dynamic_metadata.unwrap();
        self.keep("dynamic metadata", &format!("{metadata:?} {:?}", reply.status));
        let Some(Kind::StringValue(reason)) = &metadata.fields["reason"].kind else {
            panic!("{metadata:?}")
        };
        let (status, upstream, headers, body) = match reply.http_response.unwrap() {
            HttpResponse::OkResponse(allow) => {
                (200, allow.headers, allow.response_headers_to_add, String::new())
            }
            HttpResponse::DeniedResponse(denial) => {
                (denial.status.unwrap().code, Vec::new(), denial.headers, denial.body)
            }
            other @ HttpResponse::ErrorResponse(_) => panic!("{other:?}"),
        };
        let [upstream, headers] = [upstream, headers].map(|all| {
            let all = all.into_iter().map(|option| option.header.unwrap());
            all.map(|it| (it.key, it.value + &String::from_utf8_lossy(&it.raw_value)))
                .collect::<Vec<_>>()
        });
        self.keep("Check replies", &format!("{headers:?} {body}"));
        let upstream = upstream.iter().map(|(name, text)| format!("{name}: {text}\n")).collect();
        Answer { verdict: format!("{status} {reason}"), upstream, headers, body }
    }

    /// nginx takes no header here, so an allow that has one for the upstream becomes a denial too.
    async fn forward_auth(&self, target: &str, headers: Headers<'_>) {
        let own = [
            ("x-original-method", "GET"),
            ("x-original-uri", target),
            ("x-forwarded-host", "api.example.com"),
            ("x-forwarded-proto", "http"),
            ("x-real-ip", "127.0.0.1"),
        ];
        let request = self.client.get(format!("http://{}/forward-auth/nginx", self.server.authz));
        let request =
            own.iter().chain(headers).fold(request, |it, (name, text)| it.header(*name, *text));
        let (status, head, body) = whole(request).await;
        assert!([200, 401, 403].contains(&status), "{target}: {status} {body}");
        self.keep("forward-auth replies", &format!("{head} {body}"));
    }

    /// It calls no service, so once for each request is enough.
    async fn explain(&self, target: &str, headers: Headers<'_>, formats: &[&[&str]]) {
        let mut arguments =
            vec!["explain".to_owned(), format!("--url=http://api.example.com{target}")];
        arguments.extend(headers.iter().map(|(name, text)| format!("-H{name}: {text}")));
        if self.explained.lock().unwrap().insert(arguments.clone()) {
            let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
            for format in formats {
                let (code, text) = self.run("explain", &[&arguments, *format].concat()).await;
                assert_eq!(code, 0, "{text}");
            }
        }
    }

    /// Asks with a Check, whose verdict must be one of `expected`, at `/forward-auth` and with `explain`.
    pub async fn ask(&self, target: &str, headers: Headers<'_>, expected: &str) -> Answer {
        let (answer, ()) =
            tokio::join!(self.check(target, headers), self.forward_auth(target, headers));
        assert!(
            expected.split(", ").any(|verdict| verdict == answer.verdict),
            "{target} {headers:?}: {}, and not {expected}\n{}",
            answer.verdict,
            self.server.process.logged("decision").last().unwrap_or(&Value::Null),
        );
        // Each run costs a process. The JSON has the same findings, and most where a policy refuses.
        let by_policy =
            answer.verdict.starts_with("403") || answer.verdict.ends_with("error:policy");
        self.explain(target, headers, if by_policy { &FORMATS } else { &FORMATS[..1] }).await;
        answer
    }

    /// Asks over REST and gRPC, and gives REST's status and body.
    pub async fn variables(&self, bearer: &str, params: &Value) -> (u16, String) {
        let request =
            self.client.post(format!("http://{}/ezoidc/1.0/variables", self.server.public));
        let request =
            request.header("authorization", bearer).body(json!({"params": params}).to_string());
        let text = |text: &Value| prost_types::Value::from(text.as_str().unwrap().to_owned());
        let fields =
            params.as_object().into_iter().flatten().map(|(name, it)| (name.clone(), text(it)));
        let (token, fields) = (bearer.trim_start_matches("Bearer "), fields.collect());
        let grpc = get_variables(&self.server.public, token, Some(prost_types::Struct { fields }));
        let ((status, head, body), grpc) = tokio::join!(whole(request), grpc);
        assert!(status == 400 || grpc.is_ok() == (status == 200), "{status} {body} {grpc:?}");
        self.keep("REST replies", &format!("{head} {body}"));
        self.keep("gRPC replies", &format!("{grpc:?}"));
        (status, body)
    }

    /// `line` is a method and a path.
    pub async fn admin(&self, key: &str, line: &str, body: &str) -> (u16, String) {
        let (method, path) = line.split_once(' ').unwrap();
        let request = self
            .client
            .request(method.parse().unwrap(), format!("http://{}{path}", self.server.admin));
        let (status, head, body) =
            whole(request.header("x-api-key", key).body(body.to_owned())).await;
        let output = if key == ADMIN_KEY { "Admin API" } else { "Admin API for others" };
        self.keep(output, &format!("{body}\n{head}"));
        (status, body)
    }
}
