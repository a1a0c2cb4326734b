//! `ssh_certificate`, read back by `ssh-keygen`, which also verifies the signature.

use super::*;
use crate::secrets::minting::calling;
use crate::support::signer::Signer;

struct Keygen(tempfile::TempDir);

impl Keygen {
    async fn run(&self, arguments: &[&str]) -> String {
        run(tokio::process::Command::new("ssh-keygen")
            .args(arguments)
            .env("TZ", "UTC")
            .current_dir(&self.0))
        .await
    }

    /// The private and the public key.
    async fn pair(&self, options: &str) -> [String; 2] {
        let name = fastrand::u64(..).to_string();
        self.run(
            &[&["-q", "-N", "", "-f", &name], &options.split(' ').collect::<Vec<_>>()[..]].concat(),
        )
        .await;
        ["", ".pub"]
            .map(|end| std::fs::read_to_string(self.0.path().join(format!("{name}{end}"))).unwrap())
    }

    /// On one line.
    async fn describe(&self, certificate: &Value) -> String {
        std::fs::write(
            self.0.path().join("cert.pub"),
            certificate.as_str().expect("a certificate"),
        )
        .unwrap();
        self.run(&["-L", "-f", "cert.pub"]).await.split_whitespace().collect::<Vec<_>>().join(" ")
    }
}

#[tokio::test]
#[ignore = "needs ssh-keygen: run scripts/test"]
async fn every_kind_of_authority_signs() {
    let (keygen, rig) =
        (Keygen(folder(&[])), Rig::start(&calling("ssh_certificate"), &[], &[]).await);
    let [_, public] = keygen.pair("-t ed25519").await;
    let mut authorities =
        vec![(crate::secrets::fakes::pem(&Signer::new("EdDSA", "")), "ssh-ed25519")];
    for (options, algorithm) in [
        ("-t ed25519", "ssh-ed25519"),
        ("-t ecdsa -b 256", "ecdsa-sha2-nistp256"),
        ("-t ecdsa -b 521", "ecdsa-sha2-nistp521"),
        ("-t rsa -b 2048", "rsa-sha2-512"),
        ("-t rsa -b 2048 -m PEM", "rsa-sha2-512"),
        ("-t rsa -b 2048 -m PKCS8", "rsa-sha2-512"),
        ("-t ecdsa -b 384 -m PEM", "ecdsa-sha2-nistp384"),
        ("-t ecdsa -b 521 -m PKCS8", "ecdsa-sha2-nistp521"),
    ] {
        let [private, _] = keygen.pair(options).await;
        authorities.push((private.replace('\n', "\r\n"), algorithm));
    }
    let [private, _] = keygen.pair("-t ed25519").await;
    authorities.push((format!("'{}' {public}", private.replace('\n', " ")), "ssh-ed25519"));
    for (key, algorithm) in authorities {
        let text = keygen
            .describe(&rig.call(&json!({"public_key": public}), &json!({"ca_key": key})).await)
            .await;
        assert!(
            text.contains(&format!("(using {algorithm})")) && text.contains("user certificate"),
            "{text}"
        );
        assert!(
            text.ends_with("Principals: (none) Critical Options: (none) Extensions: (none)"),
            "{text}"
        );
    }
}

#[tokio::test]
#[ignore = "needs ssh-keygen: run scripts/test"]
async fn the_options_shape_the_certificate() {
    let (keygen, rig) =
        (Keygen(folder(&[])), Rig::start(&calling("ssh_certificate"), &[], &[]).await);
    let ([authority, _], [_, public]) =
        (keygen.pair("-t ed25519 -a 1 -N sesame").await, keygen.pair("-t rsa -b 2048").await);
    let options = json!({
        "ca_key": authority, "passphrase": "sesame\n", "public_key": public, "key_id": "job 7",
        "principals": ["deploy", "ops"], "valid_after": "2030-01-31T13:00:00+01:00",
    });
    let limits = json!({"ttl": "1h30m", "critical_options": {"force-command": "uptime"}, "extensions": {"permit-pty": ""}});
    let first = keygen.describe(&rig.call(&options, &limits).await).await;
    let end = "Valid: from 2030-01-31T12:00:00 to 2030-01-31T13:30:00 Principals: deploy ops Critical Options: force-command uptime Extensions: permit-pty";
    assert!(first.contains("Key ID: \"job 7\"") && first.ends_with(end), "{first}");
    let second = keygen.describe(&rig.call(&options, &json!({"cert_type": "host"})).await).await;
    assert!(
        second.contains("host certificate") && second.contains("to 2030-02-01T10:00:00"),
        "{second}"
    );
    let serial =
        |text: &str| text.split("Serial: ").nth(1).unwrap().split(' ').next().unwrap().to_owned();
    assert_ne!(serial(&first), serial(&second));

    for (changes, logged) in [
        (json!({"passphrase": "wrong"}), "`passphrase` does not open it"),
        (json!({"public_key": "ssh-ed25519 AAAA"}), "`public_key` must be a line"),
        (json!({"ttl": "-1h"}), "`ttl` must be a second or more"),
        (json!({"cert_type": "root"}), "`cert_type` must be `user` or `host`"),
        (json!({"principals": null}), "`principals` must be an array"),
    ] {
        assert_eq!(rig.call(&options, &changes).await, Value::Null);
        rig.logs(logged).await;
    }
}

#[tokio::test]
async fn a_certificate_that_starts_now_is_valid_from_a_minute_ago() {
    let rig = Rig::start(&calling("ssh_certificate"), &[], &[]).await;
    let public =
        ssh_key::PublicKey::from(ssh_key::public::Ed25519PublicKey([7; 32])).to_openssh().unwrap();
    let authority = crate::secrets::fakes::pem(&Signer::new("EdDSA", ""));
    let before = jsonwebtoken::get_current_timestamp();
    let line =
        rig.call(&json!({"ca_key": authority, "public_key": public}), &json!({"ttl": "5m"})).await;
    let certificate = ssh_key::Certificate::from_openssh(line.as_str().unwrap().trim()).unwrap();
    let now = certificate.valid_after() + 60;
    assert!((before..=jsonwebtoken::get_current_timestamp()).contains(&now));
    assert_eq!(certificate.valid_before(), now + 300);
}
