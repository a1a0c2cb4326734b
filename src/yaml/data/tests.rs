use super::*;
use serde_json::json;

fn data(text: &str) -> Result<Value, String> {
    read("d.yaml", text, 1000).map(|(data, _)| data).map_err(|error| error.to_string())
}

#[test]
fn scalars_are_typed_by_how_they_are_written() {
    for (text, expected) in [
        (
            "[yes, 'yes', \"yes\", No, off, y, nope]",
            json!([true, "yes", "yes", false, false, true, "nope"]),
        ),
        (
            "[010, '010', 08, 1_000, 0x1f, -0b11, .5, 1e2]",
            json!([8, "010", 8.0, 1000, 31, -3, 0.5, 100.0]),
        ),
        ("[!!str no, !!str &a 010, &b !!str 1, *a, no]", json!(["no", "010", "1", "010", false])),
        (
            "é: {'ü': no, x: \"n\\x6f\", z: '', w: }",
            json!({"é": {"ü": false, "x": "no", "z": "", "w": null}}),
        ),
        ("a: |-\n  no\nb: >-\n  010\nc: # !!str\n  no", json!({"a": "no", "b": "010", "c": false})),
        ("{on: 1, 'off': 2, 1: 3, 010: 4}", json!({"true": 1, "off": 2, "1": 3, "8": 4})),
        ("[2024-01-01, 1:30, 100000000000000000000]", json!(["2024-01-01", "1:30", 1e20])),
        (r#"["\x31", "\x30", x']"#, json!(["1", "0", "x'"])),
        ("a: !!str\n  no", json!({"a": "no"})),
    ] {
        assert_eq!(data(text).as_ref(), Ok(&expected), "{text}");
        let own = crate::yaml::Document::parse("", text).unwrap().to_json();
        assert_eq!(own, Some(expected), "our own reader, on {text}");
    }
}

#[test]
fn merges_empty_documents_and_loose_brackets_are_read() {
    for (text, expected) in [
        (
            "a: &a {x: 1, z: 1}\nb: {x: 2, <<: [*a, {z: 3, w: 3}]}",
            json!({"a": {"x": 1, "z": 1}, "b": {"x": 2, "z": 1, "w": 3}}),
        ),
        ("'<<': {x: 1}", json!({"<<": {"x": 1}})),
        ("admins: [\n  a,\nb\n]\n", json!({"admins": ["a", "b"]})),
        ("---\n---\na: 1\n---\n", json!({"a": 1})),
        ("a: /?x=1&b=2&b=3\nb: &b 1\nc: *b", json!({"a": "/?x=1&b=2&b=3", "b": 1, "c": 1})),
        ("[&x 1, &x 2, &y 3, *x]", json!([1, 2, 3, 2])),
        ("a: not !!binary", json!({"a": "not !!binary"})),
        ("# nothing\n", Value::Null),
    ] {
        assert_eq!(data(text), Ok(expected), "{text}");
    }
}

#[test]
fn what_would_be_misread_is_an_error_with_its_line() {
    for (text, expected) in [
        ("a: 1\nb: 2\na: 3", "d.yaml:3: error: `a` is set twice"),
        ("a: 1\nb: !Ref hush", "d.yaml:2: error: YAML tags"),
        ("a: 1\nb: !!binary |\n  aHVzaA==", "d.yaml:2: error: YAML tags"),
        ("a: 1\nb: !!int hush", "d.yaml:2: error: not valid YAML: a value does not fit its tag"),
        ("a: 1\n---\nb: 2", "a second YAML document"),
        ("a: 1\nb: .inf", "d.yaml:2: error: a value or key has no form"),
        ("a: 1\n~: 2", "d.yaml:2: error: a value or key has no form"),
        ("a: 1\n[b]: 2", "d.yaml:2: error: a key must be text"),
        ("<<: 1", "`<<` merges maps only"),
        ("a: &a [*a]", "nests too deeply"),
        ("a: 1\nb: hush: c", "d.yaml:2: error: not valid YAML"),
        ("a: *hush", "d.yaml:1: error: not valid YAML"),
        (&format!("[{}]", "1,".repeat(1000)), "too many values"),
    ] {
        let error = data(text).unwrap_err();
        assert!(error.contains(expected) && !error.contains("hush"), "{text}: {error}");
    }
}

/// If this fails, serde_yaml has been mended, and `screen` need not look for reused names.
#[test]
fn serde_yaml_confuses_reused_anchors() {
    let items: Vec<u8> = serde_yaml::from_str("[&x 1, &x 2, &y 3, *x]").unwrap();
    assert_eq!(items, [1, 2, 3, 3]);
}
