//! A real proxy on its shipped configuration, with ezauthz and an upstream.

use super::envoy::{Envoy, Reply, curl};
use super::peers::{serve, upstream};
use super::process::{Process, eventually, free_port};
use super::server::{Server, folder, repository};
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Nginx,
    Traefik,
    Caddy,
    Envoy,
}

impl Kind {
    /// The shipped file that has the routes.
    pub fn file(self) -> &'static str {
        match self {
            Self::Nginx => "nginx/nginx.conf",
            Self::Traefik => "traefik/routes.yaml",
            Self::Caddy => "caddy/Caddyfile",
            Self::Envoy => "envoy/envoy.yaml",
        }
    }
}

enum Running {
    Envoy(Envoy),
    Other { process: Process, _folder: tempfile::TempDir },
}

pub struct Site {
    pub server: Server,
    pub address: String,
    running: Running,
}

pub fn shipped(path: &str) -> String {
    std::fs::read_to_string(repository("examples/proxies").join(path)).unwrap()
}

fn changed(path: &str, changes: &[(&str, &str)]) -> String {
    changes.iter().fold(shipped(path), |text, (old, new)| {
        assert!(text.contains(old), "{path} has no {old:?}");
        text.replace(old, new)
    })
}

/// An upstream that sets a cookie of its own.
pub async fn upstream_with_cookie() -> SocketAddr {
    let answer = async || ([("set-cookie", "theme=dark; Path=/")], "the page");
    serve(axum::Router::new().fallback(answer)).await
}

impl Site {
    /// The upstream echoes each request.
    pub async fn start(kind: Kind, config: &str) -> Self {
        Self::start_with(kind, config, upstream().await, &[]).await
    }

    /// `changes` are to [`Kind::file`].
    pub async fn start_with(
        kind: Kind,
        config: &str,
        upstream: SocketAddr,
        changes: &[(&str, &str)],
    ) -> Self {
        let server = Server::start(config).await;
        let (address, running) = match kind {
            Kind::Envoy => envoy(&server, upstream, changes).await,
            _ => other(kind, &server, upstream, changes),
        };
        let site = Self { server, address, running };
        let url = format!("http://{}/ezoidc/1.0/variables", site.address);
        let client = super::server::http();
        let ready = eventually(async || {
            let output = site.output();
            assert!(!["[emerg]", "Error: "].iter().any(|end| output.contains(end)), "{output}");
            (client.get(&url).send().await.ok()?.status() == 401).then_some(())
        });
        assert!(ready.await.is_some(), "{kind:?} did not start:\n{}", site.output());
        site
    }

    /// What the proxy has logged.
    pub fn output(&self) -> String {
        match &self.running {
            Running::Envoy(Envoy { process, .. }) | Running::Other { process, .. } => {
                process.output()
            }
        }
    }

    pub async fn curl(&self, target: &str, options: &[&str]) -> Reply {
        curl(&self.address, target, options).await
    }

    pub async fn get(&self, target: &str, headers: &[&str]) -> Reply {
        let options: Vec<&str> = headers.iter().flat_map(|header| ["-H", header]).collect();
        self.curl(target, &options).await
    }
}

async fn envoy(
    server: &Server,
    upstream: SocketAddr,
    changes: &[(&str, &str)],
) -> (String, Running) {
    let admin = "admin:\n  address:\n    socket_address: {address: 127.0.0.1, port_value: 9901}\n";
    let public: SocketAddr = server.public.parse().unwrap();
    let [app, variables] =
        [upstream, public].map(|address| format!("port_value: {}}}", address.port()));
    let text = changed(Kind::Envoy.file(), changes) + admin;
    let ports = [("port_value: 8080}", &*app), ("port_value: 3501}", &*variables)];
    let envoy = Envoy::run(&text, &server.authz, &ports).await;
    (envoy.address.clone(), Running::Envoy(envoy))
}

fn other(
    kind: Kind,
    server: &Server,
    upstream: SocketAddr,
    changes: &[(&str, &str)],
) -> (String, Running) {
    let (port, app) = (free_port().to_string(), upstream.to_string());
    let address = format!("127.0.0.1:{port}");
    let peers = [("127.0.0.1:8080", &*app), ("127.0.0.1:9191", &server.authz)];
    // This goes before the others, since a free port may start with the same digits.
    let public = [("127.0.0.1:3501", &*server.public)];
    let main =
        |own: &[(&str, &str)]| changed(kind.file(), &[changes, &public, own, &peers].concat());
    let listen = ("0.0.0.0:10000", &*address);
    let (folder, mut command) = match kind {
        Kind::Nginx => {
            let temporary = ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"];
            let temporary = temporary.map(|name| format!("{name}_temp_path {name};")).concat();
            let text = main(&[listen, ("\nhttp {", &format!("\nhttp {{ {temporary}"))]);
            let mut command = Command::new("nginx");
            command.args(["-p", ".", "-c", "nginx.conf", "-e", "stderr", "-g"]);
            // For root, nginx looks up a group `nobody`, which Debian lacks.
            let is_root = folder(&[]).path().metadata().unwrap().uid() == 0;
            let user = if is_root { "user root root;" } else { "" };
            command.arg(format!(
                "daemon off; master_process off; pid pid; error_log stderr warn; {user}"
            ));
            (
                folder(&[("nginx.conf", &text), ("ezauthz.conf", &shipped("nginx/ezauthz.conf"))]),
                command,
            )
        }
        Kind::Traefik => {
            let fixed = changed("traefik/traefik.yaml", &[listen]);
            let mut command = Command::new("traefik");
            command.arg("--configFile=traefik.yaml");
            (folder(&[("traefik.yaml", &fixed), ("routes.yaml", &main(&[]))]), command)
        }
        _ => {
            let text = main(&[
                ("http_port 10000", &format!("http_port {port}")),
                ("bind 0.0.0.0", "bind 127.0.0.1"),
            ]);
            let mut command = Command::new("caddy");
            command.arg("run").envs([("XDG_CONFIG_HOME", "."), ("XDG_DATA_HOME", ".")]);
            (folder(&[("Caddyfile", &text)]), command)
        }
    };
    let process = Process::start(command.current_dir(&folder).env("OF_THE_PROXY", "private"));
    (address, Running::Other { process, _folder: folder })
}

/// The values of a header of the reply, in lower case.
pub fn lines<'a>(reply: &'a Reply, name: &str) -> Vec<&'a str> {
    reply.head.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).collect()
}
