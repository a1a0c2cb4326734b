//! Bombs under a cap on memory and CPU, and files as editors save them.

use super::*;
use crate::support::peers::{AUDIENCE, serve, tls_upstream};
use crate::support::pki::Authority;
use crate::support::process::{Process, eventually};
use crate::support::server::{
    FREE_PORTS, channel, check_request, ezauthz, folder, http, http_request,
};
use envoy_types::pb::envoy::service::auth::v3::authorization_client::AuthorizationClient;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use std::io::Write;
use std::process::Command;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const ADMIN_KEY: &str = "the-key-of-the-admin-api-in-tests";

/// The binary, killed beyond 1 GiB of memory or 30 seconds of CPU.
fn capped(subcommand: &str) -> Command {
    let script = r#"ulimit -d 1048576 && ulimit -t 30 && ulimit -c 0 && exec "$0" "$1""#;
    let mut command = Command::new("/bin/sh");
    command.args(["-c", script, env!("CARGO_BIN_EXE_ezauthz"), subcommand]).env_clear();
    // Each thread's stack counts against the cap.
    command.envs([("TOKIO_WORKER_THREADS", "2"), ("AWS_EC2_METADATA_DISABLED", "true")]);
    command
}

async fn capped_server(config: &str) -> Server {
    let listeners = FREE_PORTS.replace("admin: {", &format!("admin: {{key: {ADMIN_KEY}, "));
    let folder = folder(&[("config.yaml", &format!("{config}\n{listeners}"))]);
    let process = Process::start(capped("serve").current_dir(&folder));
    process.nth_logged("ready", 1).await;
    let listening = process.logged("listening");
    let [public, authz, admin] = ["listen", "authz.listen", "admin.listen"].map(|key| {
        let line = listening.iter().find(|line| line["listener"] == key).unwrap();
        line["address"].as_str().unwrap().to_owned()
    });
    Server { process, folder, public, authz, admin }
}

/// The status and the body. 0 if there is no answer.
async fn send(request: reqwest::RequestBuilder) -> (u16, String) {
    match request.send().await {
        Ok(reply) => (reply.status().as_u16(), reply.text().await.unwrap_or_default()),
        Err(error) => (0, format!("{error:?}")),
    }
}

/// Whether the server stops computing, and then still answers.
async fn recovers(server: &Server) -> bool {
    let ticks = || {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", server.process.id())).unwrap();
        stat.split(' ').skip(13).take(2).map(|field| field.parse::<u64>().unwrap()).sum::<u64>()
    };
    let rests = eventually(async || {
        let before = ticks();
        tokio::time::sleep(Duration::from_millis(200)).await;
        (ticks() == before).then_some(())
    });
    rests.await.is_some()
        && send(http().get(format!("http://{}/healthz", server.admin))).await.0 == 200
}

/// A server whose grant needs `statements`, and its answer to these `params`.
async fn evaluate(timeout: &str, statements: &str, params: &Value) -> (Server, (u16, String)) {
    let issuer = Issuer::start("").await;
    let server = capped_server(&format!(
        "policy: |\n  allow.read(\"a\") if {{ subject; {statements}; x != claims.exp }}\n\
         policy_timeout: {timeout}\nvariables: {{a: 1}}\n{}",
        issuer.trusted()
    ))
    .await;
    let request = http()
        .post(format!("http://{}/ezoidc/1.0/variables", server.public))
        .bearer_auth(issuer.token(&json!({})))
        .body(json!({"params": params}).to_string());
    let answer = send(request).await;
    (server, answer)
}

/// Statements that apply `step` forty times, each to the `@` before it.
fn doubled(first: &str, step: &str) -> String {
    let steps: String = (0..40)
        .map(|n| format!("v{} := {}; ", n + 1, step.replace('@', &format!("v{n}"))))
        .collect();
    format!("v0 := {first}; {steps}x := v40")
}

/// YAML that expands to two to the power of `lines`.
fn aliases(lines: usize) -> String {
    let rest: String = (1..lines).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
    format!("a0: &a0 [x, x]\n{rest}")
}

/// Just under 16 MiB of JSON.
fn tiny_objects() -> String {
    format!("{{\"input\": [{}0]}}", r#"{"a":0},"#.repeat(2_000_000))
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(bytes).unwrap();
    packed.finish().unwrap()
}

fn bundle(name: &str, text: &str) -> Vec<u8> {
    let (mut archive, mut header) = (tar::Builder::new(Vec::new()), tar::Header::new_gnu());
    header.set_size(text.len() as u64);
    archive.append_data(&mut header, name, text.as_bytes()).unwrap();
    gzip(&archive.into_inner().unwrap())
}

/// `check` must refuse each file in `policy_files`, with these words.
fn assert_refused(files: &[(&str, Vec<u8>, &str)]) {
    let mut faults = Vec::new();
    for (name, bytes, message) in files {
        let folder = folder(&[("config.yaml", &format!("policy_files: [{name}]"))]);
        std::fs::write(folder.path().join(name), bytes).unwrap();
        let output = capped("check").current_dir(&folder).output().unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        if output.status.code() != Some(78) || !text.contains(*message) {
            faults.push(format!("{name}: {}: {text}", output.status));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn bombs_in_files_are_load_errors() {
    let nested = |open: &str, close: &str, n: usize| open.repeat(n) + "1" + &close.repeat(n);
    let module = |value: String| format!("package p\na := {value}").into_bytes();
    let chain: String = (0..300).map(|n| format!("\nr{} := r{n}", n + 1)).collect();
    assert_refused(&[
        ("aliases.yaml", aliases(40).into_bytes(), "its aliases expand to too much"),
        ("brackets.yaml", nested("[", "]", 100_000).into_bytes(), "recursion limit exceeded"),
        (
            "maps.yaml",
            format!("a: [\nx\n]\nb: {}", nested("{a: ", "}", 100_000)).into_bytes(),
            "not valid YAML",
        ),
        ("brackets.json", nested("[", "]", 100_000).into_bytes(), "recursion limit exceeded"),
        ("deep.json", nested("{\"a\":", "}", 100).into_bytes(), "the data nests too deeply"),
        ("zeros.tar.gz", gzip(&vec![0; 1 << 20]).repeat(2048), "unpacks to more than 256 MiB"),
        ("folders.tar.gz", bundle(&("a/".repeat(30) + "data.json"), "{}"), "too deep"),
        ("sum.rego", module(nested("", " + 1", 10_000)), "the expression nests too deeply"),
        ("chain.rego", module(format!("1\nr0 := 1{chain}")), "more than 200 rules"),
    ]);
}

#[test]
fn files_that_grow_as_they_load_are_load_errors() {
    let padded = format!("#{}\n{}", "x".repeat(2_000_000), aliases(22));
    let path = "a.".repeat(50_000);
    let layers =
        (0..6).map(|n| format!("\na{0}: &a{0} [{1}]", n + 1, format!("*a{n},").repeat(10)));
    let objects = format!("s: {}\na0: &a0 {{a: {{a: {{}}}}}}", "x".repeat(1_000_000))
        + &layers.collect::<String>();
    assert_refused(&[
        ("aliases.tar.gz", bundle("data.yaml", &objects), "too many values"),
        ("objects.yaml", objects.into_bytes(), "its aliases expand to too much"),
        ("dashes.yaml", "- ".repeat(4_000_000).into_bytes(), "nests too deeply"),
        ("padded.yaml", padded.into_bytes(), "its aliases expand to too much"),
        ("objects.tar.gz", bundle("data.json", &tiny_objects()), "error"),
        ("head.rego", format!("package p\n{path}a := 1").into_bytes(), "head.rego:2: error"),
        ("package.rego", format!("package {path}a\nb := 1").into_bytes(), "package.rego:1: error"),
    ]);
}

#[tokio::test]
async fn a_builtin_past_its_bound_says_so() {
    for (call, cause) in [
        ("numbers.range(1, 1e9)", "a million numbers at most"),
        ("numbers.range_step(1, 1e12, 2)", "a million numbers at most"),
        (r#"net.cidr_expand("10.0.0.0/8")"#, "more than a million addresses"),
        (r#"net.cidr_expand("::/0")"#, "more than a million addresses"),
        (r#"regex.match("((a{1000}){1000}){1000}", subject)"#, "the pattern is too large"),
    ] {
        let (server, (status, body)) = evaluate("1m", &format!("x := {call}"), &json!({})).await;
        assert!(status == 500 && body.contains("error:policy"), "{call}: {status} {body}");
        server.process.line_with(cause).await;
    }
}

/// Each must be refused or undefined, and leave the server alive and at rest.
async fn assert_contained(bombs: &[(&str, Value)]) {
    let mut faults = Vec::new();
    for (statements, params) in bombs {
        let (server, (status, body)) = evaluate("1s", statements, params).await;
        let is_refused = ["error:policy", "unavailable:timeout", r#"{"variables":[]}"#]
            .iter()
            .any(|part| body.contains(part));
        if !is_refused || !recovers(&server).await {
            let log = server.process.output();
            faults.push(format!("{statements:.80}: {status} {body}\n{log}"));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n\n"));
}

#[tokio::test]
async fn loops_and_parsers_in_a_policy_stop() {
    assert_contained(&[
        ("r := numbers.range(1, 30000); x := [[a, b] | some a in r; some b in r]", json!({})),
        ("x := yaml.unmarshal(params.s)", json!({"s": aliases(40)})),
        ("x := yaml.unmarshal(params.s)", json!({"s": "[".repeat(1_000_000)})),
        ("x := json.unmarshal(params.s)", json!({"s": "[".repeat(1_000_000)})),
    ])
    .await;
}

#[tokio::test]
async fn a_policy_cannot_use_up_the_memory() {
    let params = json!({"s": "a".repeat(100_000), "l": vec![""; 50_000]});
    let template = "{{range $.l}}{{range $.l}}{{$.s}}{{end}}{{end}}";
    assert_contained(&[
        ("x := concat(params.s, params.l)", params.clone()),
        (r#"x := replace(params.s, "a", params.s)"#, params.clone()),
        (r#"x := strings.replace_n({"a": params.s}, params.s)"#, params.clone()),
        (r#"x := regex.replace(params.s, "a", params.s)"#, params.clone()),
        (r#"x := json.marshal_with_options(params.l, {"indent": params.s})"#, params.clone()),
        (&format!("x := strings.render_template({template:?}, params)"), params),
        ("x := sprintf(params.s, [1])", json!({"s": "%999999[1]d".repeat(5000)})),
        ("x := bits.lsh(1, params.n)", json!({"n": 4_000_000_000_u64})),
        ("x := yaml.unmarshal(params.s)", json!({"s": "- ".repeat(2_000_000)})),
        (&doubled("subject", r#"concat("", [@, @])"#), json!({})),
        (&doubled("[subject]", "array.concat(@, @)"), json!({})),
        (
            r#"x := [concat("", [params.s, params.s]) | some _ in params.l]"#,
            json!({"s": "a".repeat(2_000_000), "l": vec![0; 10_000]}),
        ),
    ])
    .await;
}

#[tokio::test]
async fn a_builtin_cannot_keep_a_thread() {
    let layers = (0..40).flat_map(|n| {
        let next = json!([format!("{}a", n + 1), format!("{}b", n + 1)]);
        [(format!("{n}a"), next.clone()), (format!("{n}b"), next)]
    });
    let copies = vec![json!({"op": "copy", "from": "/a", "path": "/a/-"}); 40];
    let (text, part) = ("a".repeat(3_000_000), "a".repeat(1_500_000) + "b");
    assert_contained(&[
        ("x := units.parse(params.s)", json!({"s": "1e999999999K"})),
        ("x := units.parse_bytes(params.s)", json!({"s": "1e99999999"})),
        (r#"x := graph.reachable_paths(params, ["0a"])"#, layers.collect::<Value>()),
        (r#"x := json.marshal(json.patch({"a": [1]}, params.l))"#, json!({"l": copies})),
        ("x := indexof(params.s, params.t); x >= 0", json!({"s": text, "t": part})),
    ])
    .await;
}

#[tokio::test]
async fn deep_bodies_are_refused() {
    let server = capped_server("routes: []").await;
    for (path, body, cause) in [
        ("v1/data/a".to_owned(), "[".repeat(1_000_000), "recursion limit exceeded"),
        ("apisix/admin/routes/1".to_owned(), "{\"a\":".repeat(100_000), "recursion limit exceeded"),
        (format!("v1/data{}", "/a".repeat(65)), "1".to_owned(), "too deep"),
    ] {
        let request = http().put(format!("http://{}/{path}", server.admin)).body(body);
        let (status, text) = send(request.header("x-api-key", ADMIN_KEY)).await;
        assert!(status == 400 && text.contains(cause), "{path}: {status} {text}");
    }
}

#[tokio::test]
async fn a_body_of_tiny_objects_cannot_use_up_the_memory() {
    let routes = r#"routes:
  - {uri: /vars, vars: [[post_arg.a, ==, 1]]}
  - {uri: /opa, plugins: {opa: {input: envoy, policy: p/allow, rego: "package p\nallow if input.parsed_body.a"}}}
"#;
    let mut faults = Vec::new();
    for place in ["/vars", "/opa", "PUT", "POST"] {
        let server = capped_server(routes).await;
        let data = format!("http://{}/v1/data/a", server.admin);
        let request = match place {
            "PUT" => http().put(data).header("x-api-key", ADMIN_KEY),
            "POST" => http().post(data).header("x-api-key", ADMIN_KEY),
            _ => http()
                .post(format!("http://{}/forward-auth/traefik;body=true", server.authz))
                .header("x-forwarded-method", "POST")
                .header("x-forwarded-uri", place)
                .header("x-forwarded-host", "api.example.com")
                .header("x-forwarded-proto", "http")
                .header("x-forwarded-for", "192.0.2.1"),
        };
        let request = request.header("content-type", "application/json").body(tiny_objects());
        let (status, text) = send(request).await;
        if ![400, 413].contains(&status) || !recovers(&server).await {
            faults.push(format!("{place}: {status} {text}"));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[tokio::test]
async fn a_large_key_set_loads_and_a_huge_one_is_refused() {
    let issuer = Issuer::start("").await;
    for (others, want) in [(2000, region_only()), (50_000, json!("unavailable:keys"))] {
        let mut keys = vec![issuer.signer.jwk(); others + 1];
        for (n, key) in keys.iter_mut().take(others).enumerate() {
            key["kid"] = json!(n.to_string());
        }
        let document = json!({"keys": keys}).to_string();
        let address = serve(axum::Router::new().fallback(async move || document.clone())).await;
        let server = capped_server(&format!(
            "{MAIN}audience: {AUDIENCE}\nissuers: {{ci: {{issuer: '{}', jwks_uri: 'http://{address}/'}}}}",
            issuer.url
        ))
        .await;
        let logged =
            if want.is_string() { "the reply is larger than" } else { "loaded signing keys" };
        server.process.line_with(logged).await;
        assert_eq!(server.rest(&issuer.token(&json!({}))).await, want);
    }
}

#[tokio::test]
async fn slow_clients_are_refused_and_hold_up_nobody() {
    let issuer = Issuer::start("").await;
    let server = capped_server(&format!("{MAIN}{}", issuer.trusted())).await;
    let head = |length: usize| {
        format!(
            "POST /ezoidc/1.0/variables HTTP/1.1\r\nhost: a\r\ncontent-length: {length}\r\n\r\n"
        )
    };
    let mut slow = tokio::net::TcpStream::connect(&server.public).await.unwrap();
    slow.write_all(head(9).as_bytes()).await.unwrap();

    // Together they are more than the cap, and each lacks its last byte.
    let (large, mut held) = (head(5_000_000) + &" ".repeat(4_999_999), Vec::new());
    for _ in 0..250 {
        let mut stream = tokio::net::TcpStream::connect(&server.public).await.unwrap();
        let _ = stream.write_all(large.as_bytes()).await;
        held.push(stream);
    }
    assert_eq!(server.rest(&issuer.token(&json!({}))).await, region_only());
    server.process.line_with("unavailable:busy").await;

    let mut reply = String::new();
    slow.read_to_string(&mut reply).await.unwrap();
    assert!(
        reply.starts_with("HTTP/1.1 400") && reply.contains("did not arrive in time"),
        "{reply}"
    );
}

#[tokio::test]
async fn checks_beyond_the_bound_are_refused_until_there_is_room() {
    let routes = "routes:
  - {uri: /, plugins: {limit-req: {rate: 0.01, burst: 9000, key: host}}}
  - {uri: /other}";
    let server = capped_server(routes).await;
    // The first passes, and the limit delays each of the next 8,192 for minutes.
    let (mut open, mut answers) = (FuturesUnordered::new(), Vec::new());
    for _ in 0..3 {
        let client = AuthorizationClient::new(channel(&server.authz).await);
        open.extend(std::iter::repeat_n(client, 2740).map(async |mut client| {
            client.check(check_request(http_request("none"))).await.unwrap().into_inner()
        }));
    }
    while answers.len() < 3 * 2740 - 8192 {
        let answer = tokio::time::timeout(Duration::from_secs(60), open.next()).await.unwrap();
        answers.push(match answer.unwrap().http_response.unwrap() {
            HttpResponse::DeniedResponse(denial) => denial.body.contains("unavailable:busy"),
            _ => false,
        });
    }
    assert_eq!(answers.iter().filter(|is_busy| **is_busy).count(), 27);

    let mut other = http_request("none");
    other.path = "/other".into();
    assert_eq!(server.check(check_request(other.clone())).await["status"], 503);
    drop(open);
    let has_room = async || server.check(check_request(other.clone())).await.get("set").map(|_| ());
    assert!(eventually(has_room).await.is_some());
}

#[tokio::test]
async fn patterns_answer_on_a_long_query_or_refuse_it() {
    let routes = r"routes:
  - {uri: /blocker, plugins: {uri-blocker: {block_rules: ['(?=.*select)(?=.*from)', '.*admin(?!s)']}}}
  - {uri: /vars, vars: [[args, '~*', '^((?!from).)*$']]}
  - {uri: /costly, plugins: {uri-blocker: {block_rules: ['(?=.*select)(?=.*from)(.)\1']}}}";
    let server = capped_server(routes).await;
    let long = "a=%20+select&".repeat(15_000);
    for (path, ending, want) in [
        ("/blocker", "", 200),
        ("/blocker", "%66rom", 403),
        ("/vars", "", 200),
        ("/vars", "FROM", 404),
        ("/costly", "", 400),
    ] {
        let mut request = http_request("none");
        request.path = format!("{path}?{long}{ending}");
        let mut client = AuthorizationClient::new(channel(&server.authz).await);
        let reply = client.check(check_request(request)).await.unwrap().into_inner();
        let status = match reply.http_response.unwrap() {
            HttpResponse::DeniedResponse(denial) => denial.status.unwrap().code,
            _ => 200,
        };
        assert_eq!(status, want, "{path} {ending}");
    }
}

/// `text` as editors save it, by name.
fn saved(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        ("clean", text.as_bytes().to_vec()),
        ("CR", text.replace('\n', "\r").into_bytes()),
        ("mixed line ends", text.replacen('\n', "\r\n", 2).into_bytes()),
        ("no last line end", text.trim_end().as_bytes().to_vec()),
        ("blank lines at the end", format!("{text}\n\n").into_bytes()),
        ("UTF-16LE", windows.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16BE", windows.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("UTF-8 with a mark", windows.into_bytes()),
    ]
}

#[tokio::test]
async fn files_give_the_same_result_however_they_are_saved() {
    let issuer = Issuer::start("").await;
    let issued = Authority::new().issue("localhost");
    let config = format!(
        "policy_files: [lib.rego, staff.json, notes.yaml]\npolicy: |\n  # Staff only.\n  \
         allow.read(\"a\") if data.lib.ok(subject)\nvariables: {{a: café}}\n{}listen: 127.0.0.1:0\n\
         authz: {{listen: false}}\nadmin: {{listen: '127.0.0.1:0', tls: {{cert: cert, key: key}}}}\n",
        issuer.trusted()
    );
    let token = issuer.token(&json!({"sub": "zoë"})) + "\n";
    let files = [
        ("config.yaml", config.as_str()),
        (
            "lib.rego",
            "package lib\nok(who) if {\n\twho in data.staff\n\tdata.note == `a\nb\n`\n}\n",
        ),
        ("staff.json", "{\n  \"staff\": [\"zoë\"]\n}\n"),
        ("notes.yaml", "note: |\n  a\n  b\nlast: 1\n"),
        ("cert", issued.cert.as_str()),
        ("key", issued.key.as_str()),
        ("token", token.as_str()),
    ];
    for (position, (way, _)) in saved("").into_iter().enumerate() {
        let folder = folder(&[]);
        for (name, text) in files {
            std::fs::write(folder.path().join(name), &saved(text)[position].1).unwrap();
        }
        let server = Server::start_in(folder, &[]).await;
        let mut command = tokio::process::Command::from(ezauthz());
        command.args(["variables", "json", "-t", "token", "--host"]);
        command.arg(format!("http://{}", server.public)).env("NO_PROXY", "*");
        let output = command.current_dir(&server.folder).output().await.unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains("café"), "{way}: {output:?}");
    }
}

#[tokio::test]
async fn http_send_reads_a_certificate_however_it_is_saved() {
    let authority = Authority::new();
    let address = tls_upstream(&authority.issue("127.0.0.1")).await;
    let request =
        json!({"method": "GET", "url": format!("https://{address}/"), "tls_ca_cert_file": "ca"});
    for (way, bytes) in saved(&authority.pem()) {
        let folder = folder(&[]);
        std::fs::write(folder.path().join("ca"), bytes).unwrap();
        let mut command = tokio::process::Command::from(ezauthz());
        command.args(["eval", "-f", "raw"]).arg(format!("http.send({request}).status_code"));
        let output = command.env("NO_PROXY", "*").current_dir(&folder).output().await.unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout).trim(), "200", "{way}: {output:?}");
    }
}

#[test]
fn a_file_that_is_not_text_is_an_error_that_names_it() {
    let folder = folder(&[("config.yaml", "admin: {tls: {cert: cert.der, key: cert.der}}")]);
    std::fs::write(folder.path().join("cert.der"), [0x30, 0x82, 0xff, 0x00]).unwrap();
    let printed = |arguments: &[&str]| {
        let output = ezauthz().args(arguments).current_dir(&folder).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    let mut outputs = vec![printed(&["check"])];
    for option in ["tls_ca_cert_file", "tls_client_cert_file", "tls_client_key_file"] {
        let request = json!({"method": "GET", "url": "https://127.0.0.1:1/", "raise_error": false, option: "cert.der"});
        outputs.push(printed(&["eval", "-f", "raw", &format!("http.send({request})")]));
    }
    for output in outputs {
        assert!(output.contains("cannot read cert.der: it is not UTF-8 text"), "{output}");
        assert!(output.contains("save it as PEM"), "{output}");
    }
}
