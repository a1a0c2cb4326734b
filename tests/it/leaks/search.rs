//! Finds secrets by decoding an output, and so shares no idea with the masks, which encode secrets.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use regex::Regex;
use std::collections::BTreeMap;
use std::sync::LazyLock;

/// Enough for a form-encoded password in a Basic header in a URL.
const DEPTH: usize = 3;
const CONTEXT_BYTES: usize = 200;

static MARKER: LazyLock<Regex> = LazyLock::new(|| Regex::new("hush!([a-z0-9-]+)!?").unwrap());
static BASE64: LazyLock<Regex> = LazyLock::new(|| Regex::new("[A-Za-z0-9+/_-]{16,}").unwrap());
static HEX: LazyLock<Regex> = LazyLock::new(|| Regex::new("[0-9A-Fa-f]{16,}").unwrap());

/// A place, and a secret that cannot be written as a marker.
pub type Planted = (String, String);

/// The places whose secrets `text` shows, each with the text around it.
pub fn places(text: &str, planted: &[Planted]) -> BTreeMap<String, String> {
    let mut found = BTreeMap::new();
    let mut layer = text.to_owned();
    for depth in 0..=DEPTH {
        let marked =
            MARKER.captures_iter(&layer).map(|it| (it[1].to_owned(), it.get_match().start()));
        let fixed =
            planted.iter().filter_map(|(place, text)| Some((place.clone(), layer.find(text)?)));
        for (place, at) in marked.chain(fixed) {
            let how = if depth == 0 { "" } else { "(decoded) " };
            found.entry(place).or_insert_with(|| format!("{how}{}", around(&layer, at)));
        }
        if depth < DEPTH {
            layer = decodings(&layer);
        }
    }
    found
}

fn around(text: &str, at: usize) -> &str {
    let start = text[..at].rfind('\n').map_or(0, |end| end + 1);
    let start = text.floor_char_boundary(start.max(at.saturating_sub(2 * CONTEXT_BYTES)));
    text[start..text.floor_char_boundary(at + CONTEXT_BYTES)].lines().next().unwrap()
}

/// An encoded secret may follow other text without a gap, so a run is decoded from each offset.
fn decodings(text: &str) -> String {
    let mut lines = std::collections::BTreeSet::new();
    let escaped = text.lines().map(|line| (line, percent_encoding::percent_decode_str(line)));
    for (line, decoded) in escaped {
        lines.extend(Some(decoded.collect::<Vec<u8>>()).filter(|it| it != line.as_bytes()));
    }
    let runs = |pattern: &Regex| {
        pattern.find_iter(text).map(|run| run.as_str()).collect::<std::collections::BTreeSet<_>>()
    };
    for run in runs(&BASE64) {
        for offset in 0..4 {
            let mut run = run[offset..].replace('-', "+").replace('_', "/");
            run += &"AAA"[..run.len().next_multiple_of(4) - run.len()];
            lines.insert(STANDARD_NO_PAD.decode(run).unwrap());
        }
    }
    for run in runs(&HEX) {
        for offset in 0..2 {
            let starts = (offset..run.len() - 1).step_by(2);
            lines.insert(
                starts.map(|at| u8::from_str_radix(&run[at..at + 2], 16).unwrap()).collect(),
            );
        }
    }
    let parts = lines.iter().flat_map(|line| line.split(|byte| !(b' '..=b'~').contains(byte)));
    parts.filter(|part| part.len() > 6).map(|part| String::from_utf8_lossy(part) + "\n").collect()
}

#[test]
fn each_encoding_is_seen_through() {
    let base64 = |text: &str| base64::engine::general_purpose::URL_SAFE.encode(text);
    let hex = |text: &str| hex::encode_upper(text);
    let percent = |text: &str| {
        percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
    };
    let planted = [("key".to_owned(), "MIIE+fixed/form".to_owned())];
    for (place, secret) in [("a-place", "hush!a-place!"), ("key", "MIIE+fixed/form")] {
        for before in ["", "a", "ab", "abc"] {
            let text = format!("{before}{secret}");
            let nested = percent(&base64(&percent(&text)));
            for encoded in [base64(&text), hex(&text), percent(&text), nested, text] {
                let found = places(&format!("é {before}{encoded}, and more"), &planted);
                assert_eq!(found.keys().collect::<Vec<_>>(), [place], "{encoded}");
            }
        }
    }
    assert!(places("hush, *** and MIIE", &planted).is_empty());
}
