//! Real Envoy on the shipped configuration, and real curl.

use super::process::{Process, eventually};
use super::server::{folder, http, repository};
use serde_json::Value;
use std::net::SocketAddr;
use std::process::Command;

pub struct Envoy {
    pub address: String,
    pub process: Process,
    _folder: tempfile::TempDir,
}

pub struct Reply {
    pub status: u16,
    /// The header lines, in lower case.
    pub head: String,
    pub body: String,
}

impl Reply {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("{} {}", self.status, self.body))
    }
}

fn socket(port: &str) -> String {
    format!("socket_address: {{address: 127.0.0.1, port_value: {port}}}")
}

impl Envoy {
    /// Runs `envoy/envoy.yaml` with these addresses and, in order, these replacements.
    pub async fn start(authz: &str, upstream: SocketAddr, changes: &[(&str, &str)]) -> Self {
        let text = std::fs::read_to_string(repository("envoy/envoy.yaml")).unwrap();
        let upstream = (&*socket("8080"), &*socket(&upstream.port().to_string()));
        Self::run(&text, authz, &[&[upstream], changes].concat()).await
    }

    /// The same for another file that has the usual ports.
    pub async fn run(text: &str, authz: &str, changes: &[(&str, &str)]) -> Self {
        let authz = match authz.split_once(':').unwrap() {
            ("unix", path) => format!("pipe: {{path: {path}}}"),
            (_, port) => socket(port),
        };
        let addresses = [
            (socket("9901"), socket("0")),
            (socket("10000").replace("127.0.0.1", "0.0.0.0"), socket("0")),
        ];
        let mut text = text.replace(&socket("9191"), &authz);
        for (old, new) in addresses
            .iter()
            .map(|(old, new)| (old.as_str(), new.as_str()))
            .chain(changes.iter().copied())
        {
            assert!(text.contains(old), "envoy.yaml has no {old:?}");
            text = text.replacen(old, new, 1);
        }
        let folder = folder(&[("envoy.yaml", &text)]);
        let options = "-c envoy.yaml --concurrency 1 --disable-hot-restart --admin-address-path admin --file-flush-interval-msec 50";
        let process =
            Process::start(Command::new("envoy").args(options.split(' ')).current_dir(&folder));
        let address = eventually(async || {
            let admin = std::fs::read_to_string(folder.path().join("admin")).ok()?;
            let ask = async |path| {
                http()
                    .get(format!("http://{admin}/{path}"))
                    .send()
                    .await
                    .ok()?
                    .error_for_status()
                    .ok()?
                    .text()
                    .await
                    .ok()
            };
            ask("ready").await?;
            Some(ask("listeners").await?.trim().split_once("::")?.1.to_owned())
        });
        let address =
            address.await.unwrap_or_else(|| panic!("Envoy did not start:\n{}", process.output()));
        Self { address, process, _folder: folder }
    }

    /// Requests `http://api.example.com<target>`, sending the target as it is.
    pub async fn curl(&self, target: &str, options: &[&str]) -> Reply {
        curl(&self.address, target, options).await
    }
}

/// The same, from whatever listens on `address`.
pub async fn curl(address: &str, target: &str, options: &[&str]) -> Reply {
    let mut command = tokio::process::Command::new("curl");
    command.args([
        "-sSi",
        "--path-as-is",
        "--globoff",
        "--noproxy",
        "*",
        "--connect-to",
        &format!("::{address}"),
    ]);
    let output = command
        .args(options)
        .arg(format!("http://api.example.com{target}"))
        .output()
        .await
        .unwrap();
    let text =
        String::from_utf8(output.stdout).unwrap().replace("HTTP/1.1 100 Continue\r\n\r\n", "");
    let (head, body) = text
        .split_once("\r\n\r\n")
        .unwrap_or_else(|| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    Reply {
        status: head.split(' ').nth(1).unwrap().parse().unwrap(),
        head: head.to_lowercase(),
        body: super::peers::unescaped(body),
    }
}
