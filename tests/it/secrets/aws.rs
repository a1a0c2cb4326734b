//! `aws.ssm`, `aws_assume_role` and signed requests, against moto with its signature checks on.

use super::*;
use crate::secrets::minting::calling;
use crate::support::envoy::Envoy;
use crate::support::process::Process;
use crate::support::recorder::{Recorder, json_reply};

const ROLE: &str = "arn:aws:iam::123456789012:role/reports-reader";
const EVERYTHING: &str = r#"{"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "*", "Resource": "*"}]}"#;

const ANYONE: &str = r#"{"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "sts:*", "Principal": {"AWS": "*"}}]}"#;

/// Has a user and `ROLE`, and each may do everything.
struct Moto {
    url: String,
    key_id: String,
    key: String,
    _process: Process,
}

impl Moto {
    async fn start() -> Self {
        let process = Process::start(std::process::Command::new("moto_server").args([
            "-H",
            "127.0.0.1",
            "-p",
            "0",
        ]));
        let url = process.line_with("Running on http").await.rsplit(' ').next().unwrap().to_owned();
        let mut moto = Self { url, key_id: String::new(), key: String::new(), _process: process };
        let (user, role, policy) = (
            ("UserName", "server"),
            ("RoleName", "reports-reader"),
            ("PolicyDocument", EVERYTHING),
        );
        moto.iam("CreateUser", &[user]).await;
        moto.iam("PutUserPolicy", &[user, ("PolicyName", "all"), policy]).await;
        moto.iam("CreateRole", &[role, ("AssumeRolePolicyDocument", ANYONE)]).await;
        moto.iam("PutRolePolicy", &[role, ("PolicyName", "all"), policy]).await;
        let made = moto.iam("CreateAccessKey", &[user]).await;
        let field = |name: &str| {
            made.split(&format!("{name}>")).nth(1).unwrap().trim_end_matches("</").to_owned()
        };
        (moto.key_id, moto.key) = (field("AccessKeyId"), field("SecretAccessKey"));
        // moto loads a service on its first call, which on a busy machine outlasts our deadlines.
        let form =
            http().post(&moto.url).header("content-type", "application/x-www-form-urlencoded");
        moto.send("sts", form.body("Action=GetCallerIdentity&Version=2011-06-15")).await;
        moto
    }

    /// Before `check_signatures`, the header only picks the service.
    async fn send(&self, service: &str, request: reqwest::RequestBuilder) -> String {
        let scope = format!(
            "AWS4-HMAC-SHA256 Credential=a/20300101/eu-west-1/{service}/aws4_request, SignedHeaders=host, Signature=0"
        );
        let reply = request.header("authorization", scope).send().await.unwrap();
        let (status, text) = (reply.status(), reply.text().await.unwrap());
        assert!(status.is_success(), "{} at {}: {text}", service, self.url);
        text
    }

    async fn iam(&self, action: &str, fields: &[(&str, &str)]) -> String {
        let body = url::form_urlencoded::Serializer::new(String::new())
            .append_pair("Action", action)
            .extend_pairs(fields)
            .finish();
        self.send(
            "iam",
            http()
                .post(&self.url)
                .header("content-type", "application/x-www-form-urlencoded")
                .body(body),
        )
        .await
    }

    async fn put_parameter(&self, name: &str, value: &str) {
        let request = http().post(&self.url).header("x-amz-target", "AmazonSSM.PutParameter");
        let body = json!({"Name": name, "Value": value, "Type": "SecureString", "Overwrite": true});
        self.send(
            "ssm",
            request.header("content-type", "application/x-amz-json-1.1").body(body.to_string()),
        )
        .await;
    }

    async fn check_signatures(&self) {
        let request = http()
            .post(format!("{}/moto-api/reset-auth", self.url))
            .header("content-type", "text/plain");
        request.body("0").send().await.unwrap().error_for_status().unwrap();
    }

    fn environment<'a>(&'a self, url: &'a str) -> [(&'a str, &'a str); 4] {
        [
            ("AWS_ENDPOINT_URL", url),
            ("AWS_REGION", "eu-west-1"),
            ("AWS_ACCESS_KEY_ID", &self.key_id),
            ("AWS_SECRET_ACCESS_KEY", &self.key),
        ]
    }
}

#[tokio::test]
#[ignore = "needs moto: run scripts/test"]
async fn parameters_come_in_batches_of_ten_and_throttling_is_retried() {
    let moto = Moto::start().await;
    let mut config = "policy: allow.read(_) if subject\nvariables:\n".to_owned();
    let mut expected = json!({"same": "stored-0", "old": "stored-1"});
    for number in 0..20 {
        moto.put_parameter(&format!("/app/{number}"), &format!("stored-{number}")).await;
        config += &format!("  p{number}: {{value: {{aws.ssm: /app/{number}}}}}\n");
        expected[format!("p{number}")] = format!("stored-{number}").into();
    }
    moto.put_parameter("/app/1", "stored-again").await;
    expected["p1"] = "stored-again".into();
    config += "  same: {value: {aws.ssm: /app/0}}\n  old: {value: {aws.ssm: '/app/1:1'}}\n  absent: {value: {aws.ssm: /app/absent}}\n";
    moto.check_signatures().await;
    let url = moto.url.clone();
    let tap = Recorder::start(move |seen| {
        let url = url.clone();
        async move {
            match seen.number {
                0 | 1 => json_reply(
                    400,
                    &json!({"__type": "ThrottlingException", "message": "Rate exceeded"}),
                ),
                _ => seen.forward(&url).await,
            }
        }
    })
    .await;
    let rig = Rig::start(&config, &[], &moto.environment(&tap.url)).await;
    assert_eq!(rig.variables(&json!({})).await, expected, "{}", rig.server.process.output());
    let mut sizes: Vec<_> =
        tap.seen()[2..].iter().map(|seen| seen.json()["Names"].as_array().unwrap().len()).collect();
    sizes.sort_unstable();
    assert_eq!(sizes, [1, 1, 10, 10]);
    rig.logs("AWS SSM has no parameter `/app/absent`").await;
    rig.assert_unlogged(1, &["stored-", &moto.key]).await;

    let mut environment = moto.environment(&moto.url);
    environment[3].1 = "another-key";
    let rig = Rig::start(&config, &[], &environment).await;
    assert_eq!(rig.variables(&json!({})).await, json!({}));
    rig.logs("AWS SSM answered 403").await;
}

#[tokio::test]
#[ignore = "needs moto: run scripts/test"]
async fn credentials_come_from_a_web_identity_a_container_or_a_profile() {
    const CONFIG: &str =
        "policy: allow.read(_) if subject\nvariables: {a: {value: {aws.ssm: plain}}}";
    let moto = Moto::start().await;
    moto.put_parameter("plain", "stored").await;
    let tap = Recorder::before(&moto.url).await;
    let base = &moto.environment(&tap.url)[..2];
    let signer = async |files: &[(&str, &str)], environment: &[(&str, &str)]| {
        let rig = Rig::start(CONFIG, files, &[base, environment].concat()).await;
        for _ in 0..2 {
            assert_eq!(
                rig.variables(&json!({})).await,
                json!({"a": "stored"}),
                "{}",
                rig.server.process.output()
            );
        }
        let last = tap.seen().pop().unwrap();
        (
            last.header("authorization").split(['=', '/']).nth(1).unwrap().to_owned(),
            last.header("x-amz-security-token").to_owned(),
        )
    };

    let (key_id, session) = signer(
        &[("token", "web-identity")],
        &[("AWS_WEB_IDENTITY_TOKEN_FILE", "token"), ("AWS_ROLE_ARN", ROLE)],
    )
    .await;
    assert!(key_id.starts_with("ASIA") && !session.is_empty(), "{key_id}");
    let assumed = tap.seen().into_iter().filter(|seen| {
        String::from_utf8_lossy(&seen.body).contains("WebIdentityToken=web-identity")
    });
    assert_eq!(assumed.count(), 1);

    let agent = Recorder::start(async |seen| {
        let issued = json!({"AccessKeyId": "ASIACONTAINER", "SecretAccessKey": "k", "Token": "t", "Expiration": "2999-01-01T00:00:00Z"});
        json_reply(if seen.header("authorization") == "pod-token" { 200 } else { 401 }, &issued)
    })
    .await;
    let container = [
        ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &*agent.url),
        ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "token"),
    ];
    assert_eq!(
        signer(&[("token", "pod-token")], &container).await,
        ("ASIACONTAINER".to_owned(), "t".to_owned())
    );

    let profile =
        [("credentials", "[ops]\naws_access_key_id = AKIAPROFILE\naws_secret_access_key = k\n")];
    assert_eq!(
        signer(&profile, &[("AWS_SHARED_CREDENTIALS_FILE", "credentials"), ("AWS_PROFILE", "ops")])
            .await
            .0,
        "AKIAPROFILE"
    );
}

#[tokio::test]
#[ignore = "needs moto, Envoy and curl: run scripts/test"]
async fn the_sigv4_example_reads_a_bucket_as_a_role() {
    const BUCKET: &str = "acme-reports.s3.eu-west-1.amazonaws.com";
    let moto = Moto::start().await;
    let place = "<CreateBucketConfiguration><LocationConstraint>eu-west-1</LocationConstraint></CreateBucketConfiguration>";
    for (path, body) in [("/", place), ("/2030/q1.csv", "a,b")] {
        moto.send(
            "s3",
            http()
                .put(format!("{}{path}", moto.url))
                .header("host", BUCKET)
                .header("content-type", "text/plain")
                .body(body),
        )
        .await;
    }
    moto.check_signatures().await;
    let tap = Recorder::before(&moto.url).await;
    let rig = Rig::start(&example("sigv4/config.yaml"), &[], &moto.environment(&tap.url)).await;
    let domains = ("domains: [api.example.com,", &*format!("domains: [{BUCKET},"));
    let envoy = Envoy::start(
        &rig.server.authz,
        moto.url.trim_start_matches("http://").parse().unwrap(),
        &[domains],
    )
    .await;
    let token = rig.issuer.token(&json!({"repository_id": "456789"}));
    let (token, host) = (format!("X-Amz-Security-Token: {token}"), format!("Host: {BUCKET}"));
    let options = [
        "--no-path-as-is",
        "--aws-sigv4",
        "aws:amz:eu-west-1:s3",
        "-u",
        "any:any",
        "-H",
        &token,
        "-H",
        &host,
    ];
    for _ in 0..2 {
        let reply = envoy.curl("/2030/q1.csv", &options).await;
        assert_eq!((reply.status, &*reply.body), (200, "a,b"), "{}", rig.server.process.output());
    }
    assert_eq!(
        envoy.curl("/2030/q1.csv", &[&options[..], &["-X", "DELETE"]].concat()).await.status,
        403
    );
    assert_eq!(tap.seen().len(), 1);

    let rig = Rig::start(&calling("aws_assume_role"), &[], &moto.environment(&tap.url)).await;
    let options = json!({"role_arn": ROLE, "role_session_name": "job-7", "duration_seconds": 900, "policy": {"Statement": []}, "tags": {"team": "a&b"}});
    let reply = rig.call(&options, &json!({})).await;
    assert_eq!(
        reply["AssumedRoleUser"]["Arn"],
        "arn:aws:sts::123456789012:assumed-role/reports-reader/job-7"
    );
    let sent = crate::secrets::fakes::form(&tap.seen()[1]);
    for (name, value) in [
        ("DurationSeconds", "900"),
        ("Policy", r#"{"Statement":[]}"#),
        ("Tags.member.1.Value", "a&b"),
    ] {
        assert!(sent.contains(&(name.to_owned(), value.to_owned())), "{sent:?}");
    }
    assert_eq!(rig.call(&options, &json!({"policy": null})).await, Value::Null);
    rig.assert_unlogged(2, &[reply["Credentials"]["SecretAccessKey"].as_str().unwrap()]).await;
}

#[tokio::test]
async fn a_name_that_aws_refuses_fails_alone() {
    let ssm = Recorder::start(async |seen| {
        let names: Vec<String> = serde_json::from_value(seen.json()["Names"].clone()).unwrap();
        let refuse = |kind| json_reply(400, &json!({"__type": kind}));
        if names
            .iter()
            .any(|name| name.contains('/') && !name.starts_with('/') || name.starts_with("/ssm"))
        {
            return refuse("ValidationException");
        } else if names.iter().any(|name| name == "/forbidden") {
            return refuse("AccessDeniedException");
        }
        let found: Value = names.iter().map(|name| json!({"Name": name, "Value": name})).collect();
        json_reply(200, &json!({"Parameters": found, "InvalidParameters": []}))
    })
    .await;
    let environment = [
        ("AWS_ENDPOINT_URL", &*ssm.url),
        ("AWS_ACCESS_KEY_ID", "a"),
        ("AWS_SECRET_ACCESS_KEY", "b"),
    ];
    for (bad, calls, logged) in [
        ("prod/b", 2, "write `/prod/b`"),
        ("/ssm/b", 4, "ValidationException"),
        ("/forbidden", 4, "AccessDenied"),
    ] {
        let variables = ["/a", bad, "c"]
            .map(|name| (name.replace('/', ""), json!({"value": {"aws.ssm": name}})));
        let config =
            format!("policy: allow.read(_) if subject\nvariables: {}", Value::from_iter(variables));
        let (rig, before) = (Rig::start(&config, &[], &environment).await, ssm.seen().len());
        assert_eq!(rig.variables(&json!({})).await, json!({"a": "/a", "c": "c"}));
        assert_eq!(ssm.seen().len() - before, calls);
        rig.logs(logged).await;
    }
}

#[tokio::test]
#[ignore = "needs moto: run scripts/test"]
async fn a_family_is_listed_in_pages_without_its_values() {
    let moto = Moto::start().await;
    let mut red = json!({});
    for number in 0..55 {
        moto.put_parameter(&format!("/teams/red/{number}"), "stored").await;
        red[format!("teams/red/{number}")] = "stored".into();
    }
    for name in ["/teams/red/deep/er", "/teams/red/admin", "/teams/red2/a", "/teams/blue/a"] {
        moto.put_parameter(name, "stored-elsewhere").await;
    }
    moto.check_signatures().await;
    let tap = Recorder::before(&moto.url).await;
    let config = format!(
        "{}variables:\n  'teams/{{team}}/{{name}}': {{value: {{aws.ssm: '/teams/{{team}}/{{name}}'}}}}\n  admin: {{value: {{aws.ssm: '/teams/red/admin:1'}}}}",
        families::OWN_TEAM
    );
    let rig = Rig::start(&config, &[], &moto.environment(&tap.url)).await;
    assert_eq!(rig.of_team("red", &["teams/red/*"]).await, red, "{}", rig.server.process.output());
    let seen = tap.seen();
    let pages =
        seen.iter().filter(|seen| seen.header("x-amz-target").ends_with("DescribeParameters"));
    let (pages, values) = (pages.count(), 55_usize.div_ceil(10));
    assert!(pages > 1 && seen.len() == pages + values, "{pages} of {}", seen.len());
    assert_eq!(
        rig.of_team("blue", &["teams/*"]).await,
        json!({"teams/blue/a": "stored-elsewhere"})
    );
}
