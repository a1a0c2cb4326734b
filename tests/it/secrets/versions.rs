//! A request gets one version of a secret, whatever is cached and whenever it is rotated.

use super::*;
use crate::support::recorder::{Recorder, json_reply};
use crate::support::vault::Vault;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// A caller gets the variables that its subject lists.
pub const POLICY: &str = r#"
policy: |
  allow.read(name) if name in split(subject, " ")
  allow.internal(name) if { subject == "joined"; name in ["user", "password"] }
  define.joined.value := concat(":", [read("user"), read("password")])
"#;

fn pair(version: &str) -> Value {
    json!({"user": version, "password": version})
}

impl Rig {
    pub async fn named(&self, names: &str) -> Value {
        self.variables(&json!({"sub": names})).await
    }
}

#[tokio::test]
#[ignore = "needs Vault: run scripts/test"]
async fn cached_fields_of_a_vault_secret_stay_together() {
    let vault = Vault::start().await;
    let rotate = async |fields| vault.write("secret/data/db", &json!({"data": fields})).await;
    let config = format!(
        "{POLICY}variables:
  user: {{value: {{vault: secret/db#user}}, cache_ttl: 1h}}
  password: {{value: {{vault: secret/db#password}}, cache_ttl: 2h}}
  uncached: {{value: {{vault: secret/db#password}}}}
  later: {{value: {{vault: secret/db#later}}, cache_ttl: 1h}}"
    );
    let environment =
        [("VAULT_ADDR", &*vault.url), ("VAULT_TOKEN", crate::support::vault::ROOT_TOKEN)];
    rotate(pair("one")).await;
    let rig = Rig::start(&config, &[], &environment).await;
    assert_eq!(rig.named("user").await, json!({"user": "one"}));
    rotate(pair("two")).await;
    assert_eq!(rig.named("user password").await, pair("one"));
    assert_eq!(rig.named("joined").await, json!({"joined": "one:one"}));

    assert_eq!(rig.named("user uncached").await, json!({"user": "two", "uncached": "two"}));
    assert_eq!(rig.named("password").await, json!({"password": "two"}));

    assert_eq!(rig.named("user later").await, json!({"user": "two"}));
    rotate(json!({"user": "three", "later": "three"})).await;
    assert_eq!(rig.named("user later").await, json!({"user": "three", "later": "three"}));
}

#[tokio::test]
async fn an_outage_takes_only_the_fields_whose_time_is_up() {
    let vault = Recorder::start(async |seen| match seen.number {
        0 => json_reply(404, &json!({})),
        1 => json_reply(200, &json!({"data": pair("one")})),
        _ => json_reply(503, &json!({})),
    })
    .await;
    let config = format!(
        "{POLICY}variables:
  user: {{value: {{vault: kv/db#user}}, cache_ttl: 1h}}
  password: {{value: {{vault: kv/db#password}}}}"
    );
    let rig = Rig::start(&config, &[], &[("VAULT_ADDR", &vault.url)]).await;
    assert_eq!(rig.named("user password").await, pair("one"));
    for names in ["user password", "user"] {
        assert_eq!(rig.named(names).await, json!({"user": "one"}));
    }
}

/// Writes version `number` of a mounted Secret, in the kubelet's steps.
fn publish(volume: &Path, number: u32) {
    let folder = |number| format!("..{number}");
    std::fs::create_dir_all(volume.join(folder(number)).join("db")).unwrap();
    for name in ["user", "db/password"] {
        std::fs::write(volume.join(folder(number)).join(name), number.to_string()).unwrap();
    }
    symlink(folder(number), volume.join("..data_tmp")).unwrap();
    std::fs::rename(volume.join("..data_tmp"), volume.join("..data")).unwrap();
    match number {
        1 => ["user", "db"]
            .into_iter()
            .for_each(|name| symlink(format!("..data/{name}"), volume.join(name)).unwrap()),
        _ => std::fs::remove_dir_all(volume.join(folder(number - 1))).unwrap(),
    }
}

async fn with_volume(cache_ttl: &str) -> Rig {
    let config = format!(
        "{POLICY}variables:
  user: {{value: {{file: volume/user}}{cache_ttl}}}
  password: {{value: {{file: ./volume/db/password}}{cache_ttl}}}"
    );
    let rig = Rig::start(&config, &[], &[]).await;
    publish(&rig.server.path("volume"), 1);
    rig
}

#[tokio::test]
async fn cached_files_under_a_swapped_link_stay_together() {
    for is_cached_apart in [false, true] {
        let rig = with_volume(", cache_ttl: 1h").await;
        assert_eq!(rig.named("user").await, json!({"user": "1"}));
        publish(&rig.server.path("volume"), 2);
        if is_cached_apart {
            assert_eq!(rig.named("password").await, json!({"password": "2"}));
        }
        assert_eq!(rig.named("user password").await, pair("2"));
        publish(&rig.server.path("volume"), 3);
        assert_eq!(rig.named("joined").await, json!({"joined": "2:2"}));
    }
}

#[tokio::test]
async fn files_that_are_read_during_a_swap_stay_together() {
    let (rig, is_done) = (with_volume("").await, Arc::new(AtomicBool::new(false)));
    let (volume, stops) = (rig.server.path("volume"), is_done.clone());
    let kubelet = std::thread::spawn(move || {
        for number in (2..u32::MAX).take_while(|_| !stops.load(Ordering::Relaxed)) {
            publish(&volume, number);
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    });
    let mut answers = Vec::new();
    for _ in 0..200 {
        answers.push(rig.check(&json!({"sub": "user password"})).await["set"].clone());
    }
    is_done.store(true, Ordering::Relaxed);
    kubelet.join().unwrap();
    for set in answers {
        let (user, password) = (&set["x-ezoidc-user"], &set["x-ezoidc-password"]);
        assert!(user.is_string() && user == password, "{set}");
    }
}
