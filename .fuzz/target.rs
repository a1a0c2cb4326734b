//! Each target is the one of its name in `src/fuzz`.
#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| ezauthz::fuzz::run(env!("CARGO_BIN_NAME"), text));
