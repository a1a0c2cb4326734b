use super::*;
use serde_json::json;

fn data(text: &str) -> Result<Value, String> {
    read("d.yaml", text, 1000).map(|(data, _)| data).map_err(|error| error.to_string())
}

#[test]
fn both_readers_type_a_scalar_by_how_it_is_written() {
    for (text, expected) in [
        (r#"[yes, 'yes', "yes", No, y, nope]"#, json!([true, "yes", "yes", false, true, "nope"])),
        ("[010, '010', 08, 1_000]", json!([8, "010", 8.0, 1000])),
        ("[0x1f, -0b11, .5, 1e2, 2024-01-01]", json!([31, -3, 0.5, 100.0, "2024-01-01"])),
        ("é: {'ü': no, z: '', w: }", json!({"é": {"ü": false, "z": "", "w": null}})),
        (r#"["\x31", "n\x6f", x']"#, json!(["1", "no", "x'"])),
        ("a: |-\n  no\nb: >-\n  010\nc: no", json!({"a": "no", "b": "010", "c": false})),
        ("{on: 1, 'off': 2, 010: 3}", json!({"true": 1, "off": 2, "8": 3})),
        (
            "[&a {x: 1, z: 1}, {x: 2, <<: [*a, {z: 3}]}]",
            json!([{"x": 1, "z": 1}, {"x": 2, "z": 1}]),
        ),
        ("'<<': {x: 1}", json!({"<<": {"x": 1}})),
        ("---\n---\na: /?x=1&b=2&b=3\n---\n", json!({"a": "/?x=1&b=2&b=3"})),
    ] {
        assert!(suits_serde_yaml(text), "{text}");
        assert_eq!(reader::read(text, 1000).unwrap().0, expected, "serde_yaml, on {text}");
        assert_eq!(Document::parse("", text).unwrap().to_json().unwrap(), expected, "{text}");
    }
}

#[test]
fn brackets_may_be_indented_as_loosely_as_opa_allows() {
    assert_eq!(data("admins: [\n  a,\nb\n]\n"), Ok(json!({"admins": ["a", "b"]})));
}

#[test]
fn what_serde_yaml_misreads_or_refuses_is_read_right() {
    const ID: &str = "0x52908400098527886E0F7030069857D2";
    for (text, expected) in [
        ("[&x 1, &x 2, &y 3, *x]", json!([1, 2, 3, 2])),
        ("a: !!str # c\n  no", json!({"a": "no"})),
        ("a: !!float 010", json!({"a": 8})),
        ("[!!int '12', !!bool 'yes', !!str 12]", json!([12, true, "12"])),
        ("a: |\n  x", json!({"a": "x\n"})),
        ("# so!!\na: |\n  x", json!({"a": "x\n"})),
        (ID, json!(ID)),
        ("100000000000000000000", json!(1e20)),
        ("[::1/128, 10.0.0.0/8]", json!(["::1/128", "10.0.0.0/8"])),
        ("[?x]", json!(["?x"])),
        ("# nothing\n", Value::Null),
    ] {
        assert_eq!(data(text), Ok(expected), "{text}");
    }
}

#[test]
fn an_error_has_its_line_and_no_value() {
    for (text, expected) in [
        ("a: 1\nb: 2\na: 3", "d.yaml:3: error: `a` is set twice"),
        ("a: 1\nb: !Ref hush", "d.yaml:2: error: YAML tags"),
        ("a: 1\nb: !!bin%61ry aHVzaA==", "d.yaml:2: error: YAML tags"),
        ("a: 1\n---\nb: 2", "d.yaml:3: error: the file holds a second YAML document"),
        ("a: .inf", "has no form in JSON"),
        ("~: 2", "has no form in JSON"),
        ("a: 1\n[b]: 2", "d.yaml:2: error: a key must be text"),
        ("<<: 1", "`<<` merges maps only"),
        ("a: &a [*a]", "the alias refers to the value that holds it"),
        ("a: 1\nb: hush: c", "d.yaml:2: error: not valid YAML"),
        ("a: [\n1,\n]\nx: 1\nx: hush", "d.yaml:5: error: not valid YAML data"),
        ("a: [\n1,\n]\nx: hush: c", "d.yaml:4: error: not valid YAML data"),
        ("a: [\n1,\n]\nx: *hush", "d.yaml:4: error: not valid YAML data"),
        (&format!("[{}]", "1,".repeat(1000)), "too many values"),
    ] {
        let error = data(text).unwrap_err();
        assert!(error.contains(expected) && !error.contains("hush"), "{text}: {error}");
    }
}

/// If this fails, `serde_yaml` has fixed the bug, and anchors can be removed from [`HAZARDS`].
#[test]
fn serde_yaml_confuses_reused_anchors() {
    let items: Vec<u8> = serde_yaml::from_str("[&x 1, &x 2, &y 3, *x]").unwrap();
    assert_eq!(items, [1, 2, 3, 3]);
}
