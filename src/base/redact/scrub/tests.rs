use super::Scrubber;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

const KEY: &str = r#"sk/Ab+9 "é\x>?%25=~~~"#;

fn scrubbed(secret: &str, text: &str) -> String {
    let mut bytes = text.as_bytes().to_vec();
    Scrubber::new([(secret, 0)]).scrub(&mut bytes);
    String::from_utf8(bytes).unwrap()
}

fn in_json(text: &str) -> String {
    let quoted = serde_json::to_string(text).unwrap();
    quoted.get(1..quoted.len() - 1).unwrap().to_owned()
}

fn forms(secret: &str) -> Vec<String> {
    let percent = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
    let base64 = STANDARD.encode(secret).trim_end_matches('=').to_owned();
    vec![
        secret.to_owned(),
        percent(secret),
        percent(secret).replace("%2F", "%2f").replace("%7E", "~"),
        percent(&percent(secret)),
        url::form_urlencoded::byte_serialize(secret.as_bytes()).collect(),
        in_json(secret),
        in_json(secret).replace('/', r"\/").replace('é', r"\u00E9").replace('>', r"\u003e"),
        in_json(&in_json(secret)),
        secret.replace('>', "&gt;").replace('"', "&#034;").replace('/', "&#x2F;"),
        URL_SAFE_NO_PAD.encode(secret),
        base64,
    ]
}

#[test]
fn each_form_is_overwritten_and_keeps_its_length() {
    for secret in [KEY, "plainkey12345", "!@#$%^&*()"] {
        for form in forms(secret) {
            let stars = "*".repeat(form.len());
            assert_eq!(
                scrubbed(secret, &format!("a:{form}, {form}")),
                format!("a:{stars}, {stars}")
            );
        }
    }
}

#[test]
fn a_secret_is_found_anywhere_in_base64() {
    for before in ["", "a", "ab", "abc"] {
        let text = STANDARD.encode(format!("{before}{KEY} and more"));
        for text in [text.replace('+', "%2B"), text.replace('/', r"\/"), text] {
            let left = scrubbed(KEY, &text);
            let kept: Vec<&str> = left.split('*').filter(|part| !part.is_empty()).collect();
            assert!(
                kept.len() <= 2 && kept.concat().len() <= 4 * (before.len() + 9).div_ceil(3) + 2,
                "{left}"
            );
        }
    }
}

#[test]
fn other_text_is_left() {
    for text in ["plainkey1234", "PLAINKEY12345", "plain key12345", ""] {
        assert_eq!(scrubbed("plainkey12345", text), text);
    }
    assert_eq!(scrubbed("1234567", "a 1234567"), "a 1234567");
}

#[test]
fn chunks_change_neither_the_result_nor_the_count() {
    let (mut random, whole) = (fastrand::Rng::with_seed(7), format!("Bearer {KEY} 2"));
    let secrets = || [(KEY, 0), (whole.as_str(), 0), ("another-key-0", 1)];
    let pieces = [forms(KEY), forms(&whole), forms("another-key-0")].concat();
    for _ in 0..200 {
        let (mut text, count) = (String::new(), random.usize(..5));
        for _ in 0..count {
            text += &[",", "\n", "; "][random.usize(..3)].repeat(random.usize(1..400));
            text += &pieces[random.usize(..pieces.len())];
        }
        let mut expected = text.clone().into_bytes();
        Scrubber::new(secrets()).scrub(&mut expected);
        assert!(
            expected.iter().all(|byte| b",\n; *".contains(byte) || byte.is_ascii_alphanumeric())
        );

        let (mut scrubber, mut got) = (Scrubber::new(secrets()), Vec::new());
        for chunk in text.as_bytes().chunks(random.usize(1..120)) {
            got.extend(scrubber.push(chunk.to_vec(), false));
        }
        got.extend(scrubber.push(Vec::new(), true));
        assert_eq!(String::from_utf8_lossy(&got), String::from_utf8_lossy(&expected));
        assert_eq!(scrubber.take_hits().len(), count, "{text}");
    }
}

#[test]
fn only_an_unfinished_line_is_held_back_whatever_it_resembles() {
    let passed = |text: &str| Scrubber::new([("plainkey12345", 0)]).push(text.into(), false).len();
    assert_eq!(passed("data: one\n\n"), 11);
    assert_eq!(passed("data: one\r\rdata: t"), 11);
    let long = "x".repeat(1000);
    assert_eq!([passed(&format!("{long}plaink")), passed(&format!("{long}zzzzzz"))], [942; 2]);

    let mut scrubber = Scrubber::new([("line one\nline two", 0)]);
    let mut got = scrubber.push("line one\n".into(), false);
    got.extend(scrubber.push("line two.".into(), true));
    assert_eq!(got, b"*****************.");
}

#[test]
fn a_secret_is_found_across_the_lines_of_base64() {
    for (width, end) in [(76, "\n"), (64, "\r\n"), (60, r"\n")] {
        for before in 0..120 {
            let text =
                STANDARD.encode(format!("{}plainkey12345{}", "-".repeat(before), "-".repeat(90)));
            let lines = text.as_bytes().chunks(width).map(|line| [line, end.as_bytes()].concat());
            let wrapped = lines.collect::<Vec<_>>().concat();
            for size in [1, 7, wrapped.len()] {
                let mut scrubber = Scrubber::new([("plainkey12345", 0)]);
                let mut got: Vec<u8> =
                    wrapped.chunks(size).flat_map(|it| scrubber.push(it.to_vec(), false)).collect();
                got.extend(scrubber.push(Vec::new(), true));
                let stars = memchr::memchr_iter(b'*', &got).count();
                assert!(
                    got.len() == wrapped.len() && (17..=21).contains(&stars),
                    "{}",
                    got.escape_ascii()
                );
                assert_eq!(scrubber.take_hits().len(), 1);
            }
        }
    }
    let event = format!("data: {}\n\n", "a".repeat(80));
    assert_eq!(
        Scrubber::new([("plainkey12345", 0)]).push(event.clone().into(), false),
        event.as_bytes()
    );
}
