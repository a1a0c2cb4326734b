//! The short form of `scripts/soak`.

#![cfg(target_os = "linux")]

use std::process::Command;

#[test]
#[ignore = "needs Envoy, Redis, etcd and Vault: run scripts/test"]
fn answers_stay_right_through_every_fault() {
    let output = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/soak"))
        .args(["--binary", env!("CARGO_BIN_EXE_ezauthz"), "--seconds", "45", "--rate", "100"])
        .output()
        .unwrap();
    let printed = [output.stdout, output.stderr].concat();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&printed));
}
