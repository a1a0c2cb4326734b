//! Configurations with a mistake at each secret, through `check` and through a reload.

use crate::leaks::rig::Rig;
use regex::Regex;

/// `$1` is the secret. These are JSON too.
pub const WRONG_TYPES: [&str; 2] = [r#"[["$1"]]"#, r#"{"word": "$1"}"#];
/// What an unquoted secret that starts with a sign, or a slip of the hand, makes of YAML or Rego.
const WRONG_SYNTAX: [&str; 6] = ["*$1", "!$1 x", "@$1", r#""$1"#, r#""\q$1""#, r#""$1" "$1""#];

/// Makes the mistake at each string that is a marker.
pub fn spoilt(text: &str, mistake: &str) -> String {
    Regex::new(r#""(hush![a-z0-9-]+!)""#).unwrap().replace_all(text, mistake).into_owned()
}

pub async fn refuse(rig: &Rig, config: &str) {
    std::fs::write(rig.server.path("spoilt.yaml"), config).unwrap();
    let (code, text) = rig.run("check", &["check", "-c", "spoilt.yaml"]).await;
    assert_eq!(code, 78, "{:?}\n{text}", config.lines().find(|line| !rig.config.contains(line)));
    assert!(!rig.reload(config).await);
}

/// Spoils `policy` and the rest in turn, since an error of YAML's hides all others.
async fn spoil(name: &str, in_policy: &[&str], elsewhere: &[&str]) {
    let rig = Rig::start(name).await;
    let (policy, rest) =
        rig.config.split_at(Regex::new(r"\n\n\w").unwrap().find(&rig.config).unwrap().start());
    for mistake in in_policy {
        refuse(&rig, &(spoilt(policy, mistake) + rest)).await;
    }
    for mistake in elsewhere {
        refuse(&rig, &format!("{policy}{}", spoilt(rest, mistake))).await;
    }
    rig.assert_shows_only(&[]).await;
}

#[tokio::test]
async fn in_definitions_and_variables() {
    spoil("variables.yaml", &WRONG_SYNTAX, &WRONG_TYPES).await;
}

#[tokio::test]
async fn in_credentials_and_plugins() {
    spoil("callers.yaml", &[], &[&WRONG_TYPES[..], &WRONG_SYNTAX].concat()).await;
}

#[tokio::test]
async fn in_a_login() {
    spoil("login.yaml", &[], &WRONG_TYPES).await;
}

#[tokio::test]
async fn of_other_kinds() {
    let rig = Rig::start("callers.yaml").await;
    for (old, new) in [
        (r#"key: "hush!api-key!""#, "key:hush!no-space-after-the-colon!"),
        (r#"key: "hush!api-key!""#, "key: a,hush!after-a-comma!"),
        (r#"key: "hush!api-key!""#, r#"key: "hush!first-of-two!", key: "hush!second-of-two!""#),
        (r#"{key: "hush!api-key!"}"#, "hush!key-for-settings!"),
        ("hush!expired-key!", "hush!api-key!"),
        ("hush!api-key!", "$env:hush!near-a-reference!"),
        ("hush!api-key!", "hush!before-an-expansion!${{UNSET}}"),
        ("hush!forward-auth-header!", "hush!bad-template!${"),
        ("http://me:hush!opa-url-password!@", "http://me:hush!bad-url-password!@["),
        ("hush!tracing-literal!", r"hush!bad-tracing-header!\n."),
        ("redis_host: 127.0.0.1", r#"redis_host: "redis://:hush!password-in-host!@127.0.0.1""#),
        ("expires_at: 2020-01-01", r#"expires_at: "${{EXPANDED}}""#),
        ("policy: redis,", r#"policy: "$env://REFERRED","#),
    ] {
        assert!(rig.config.contains(old), "{old}");
        refuse(&rig, &rig.config.replace(old, new)).await;
    }
    rig.assert_shows_only(&[]).await;
}
