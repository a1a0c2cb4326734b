//! An S3 server that checks signatures: `minio`, behind a recorder whose requests botocore checks
//! again. The second check is needed because `minio` knows no other service's rules for paths, and
//! before April 2025 did not check the signature of an upload with trailers (CVE-2025-31489).

use super::process::{Process, eventually, free_port};
use super::recorder::{Recorder, Seen};
use super::server::{folder, http, repository};
use serde_json::{Value, json};
use std::process::Command;

pub const KEY_ID: &str = "AKIAREALKEYID";
pub const SECRET_KEY: &str = "real/secret+key-0123456789";

pub struct S3 {
    /// Where clients connect, as `127.0.0.1:PORT`.
    pub address: String,
    pub recorder: Recorder,
    direct_url: String,
    folder: tempfile::TempDir,
    _process: Process,
}

/// Python with boto3, which knows nothing of the developer's accounts and proxies.
pub fn python(script: &str) -> tokio::process::Command {
    python_under(&[], script)
}

/// The same, as the last arguments of the command `wrapper`.
pub fn python_under(wrapper: &[&str], script: &str) -> tokio::process::Command {
    let words = [wrapper, &["python-with-sdks"]].concat();
    let mut command = tokio::process::Command::new(words[0]);
    command
        .args(&words[1..])
        .arg(repository(script))
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap());
    command.envs([
        ("AWS_CONFIG_FILE", "absent"),
        ("AWS_SHARED_CREDENTIALS_FILE", "absent"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_DEFAULT_REGION", "us-east-1"),
    ]);
    command
}

/// The standard output of a command that must succeed.
pub async fn output_of(command: &mut tokio::process::Command) -> String {
    let output = command.output().await.unwrap();
    let [out, errors] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(output.status.success(), "{out}{errors}");
    out
}

impl S3 {
    pub async fn start() -> Self {
        let (folder, direct) = (folder(&[]), format!("127.0.0.1:{}", free_port()));
        let mut command = Command::new("minio");
        command.args(["server", "data", "--certs-dir", "certs", "--address", &direct]);
        command.current_dir(&folder).env("HOME", folder.path()).envs([
            ("MINIO_ROOT_USER", KEY_ID),
            ("MINIO_ROOT_PASSWORD", SECRET_KEY),
            ("MINIO_BROWSER", "off"),
            ("MINIO_UPDATE", "off"),
            // Lets it store objects on the system's own disk.
            ("MINIO_CI_CD", "on"),
        ]);
        let (process, direct_url) = (Process::start(&mut command), format!("http://{direct}"));
        let ready = eventually(async || {
            let reply = http().get(format!("{direct_url}/minio/health/cluster")).send().await;
            reply.ok()?.error_for_status().ok()
        });
        assert!(ready.await.is_some(), "MinIO did not start:\n{}", process.output());
        let recorder = Recorder::before(&direct_url).await;
        let address = recorder.url.trim_start_matches("http://").to_owned();
        Self { address, recorder, direct_url, folder, _process: process }
    }

    /// The long-lived credentials, as a variable holds them.
    pub fn keys() -> Value {
        json!({"AccessKeyId": KEY_ID, "SecretAccessKey": SECRET_KEY})
    }

    /// Temporary credentials from the server's STS.
    pub async fn session(&self) -> Value {
        let arguments = ["session", &Self::keys().to_string(), &self.direct_url];
        serde_json::from_str(&output_of(python("tests/support/s3.py").args(arguments)).await)
            .unwrap()
    }

    /// Has botocore check the signature of every request so far, and returns those requests.
    pub async fn assert_signed_with(&self, credentials: &Value) -> Vec<Seen> {
        let seen = self.recorder.seen();
        let described = seen.iter().map(|request| {
            let lines = request.headers.iter();
            let lines: Vec<_> = lines.map(|(name, it)| [name.as_str(), it.to_str().unwrap()]).collect();
            let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, &request.body);
            json!({"method": request.method.as_str(), "target": request.target, "headers": lines, "digest": hex::encode(digest)})
        });
        let file = self.folder.path().join("requests.json");
        std::fs::write(&file, described.collect::<Value>().to_string()).unwrap();
        let arguments = ["verify", &credentials.to_string(), file.to_str().unwrap()];
        let verified = output_of(python("tests/support/s3.py").args(arguments)).await;
        assert!(!seen.is_empty() && verified.trim() == seen.len().to_string(), "{verified}");
        seen
    }
}
