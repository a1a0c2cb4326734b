//! Converts between raw bytes and Rego strings. Go's strings may hold any bytes, and Rust's may
//! not, so each byte that is not valid UTF-8 is stored as one of 128 private-use characters.

use crate::rego::Value;
use std::borrow::Cow;

const BASE: u32 = 0x10_FF00;

fn raw_byte(c: char) -> Option<u8> {
    u8::try_from(u32::from(c).checked_sub(BASE)?).ok().filter(|byte| !byte.is_ascii())
}

pub fn to_text(bytes: &[u8]) -> Value {
    let stand_ins = |bytes: &[u8]| -> String {
        bytes.iter().filter_map(|byte| char::from_u32(BASE + u32::from(*byte))).collect()
    };
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if raw_byte(c).is_some() {
                text += &stand_ins(c.to_string().as_bytes())
            } else {
                text.push(c)
            }
        }
        text += &stand_ins(chunk.invalid());
    }
    text.into()
}

pub fn of(text: &str) -> Cow<'_, [u8]> {
    if text.is_ascii() {
        return text.as_bytes().into();
    }
    let mut bytes = Vec::with_capacity(text.len());
    for c in text.chars() {
        match raw_byte(c) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend(c.encode_utf8(&mut [0; 4]).bytes()),
        }
    }
    bytes.into()
}

/// Whether `c` stands for a raw byte.
pub fn is_raw(c: char) -> bool {
    raw_byte(c).is_some()
}
