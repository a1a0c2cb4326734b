//! Compares `providers.aws.sign_req` with OPA's.

use super::{Case, assert_none, compare, with};
use serde_json::json;

#[test]
#[ignore = "needs opa: run scripts/test"]
fn aws_signatures_agree_with_opa() {
    let request = json!({"method": "get", "url": "https://a.example/b"});
    let account = json!({"aws_service": "s3", "aws_region": "r", "aws_access_key": "id", "aws_secret_access_key": "key"});
    let requests = json!([
        {}, {"method": "POST", "body": {"b": "<", "a": 1}}, {"raw_body": "é", "body": 1}, {"body": null},
        {"raw_body": 1}, {"url": "https://a.example:8443"}, {"url": "https://a.example/a b/%2f?z=1&a=%20"},
        {"url": "%"}, {"url": 1}, {"other": 1}, {"timeout": "1s"}, {"headers": 1},
        {"headers": {"X-B": " a  b ", "a": "1", "User-Agent": "u", "Authorization": "x"}},
        {"headers": {"Host": "other", "x-amz-date": "1"}}, {"headers": {"a": 1, "b": ["x", "y"]}},
        {"headers": {"x-amz-content-sha256": "given"}}, {"headers": {"A": "1", "a": "2"}},
    ]);
    let accounts = json!([
        {}, {"aws_service": "sts"}, {"aws_session_token": "t"}, {"aws_session_token": 1}, {"aws_region": ""},
        {"aws_region": 1}, {"aws_access_key": ""}, {"disable_payload_signing": true}, {"disable_payload_signing": 1},
    ]);
    let time = json!(1_700_000_000_123_456_789_u64);
    let mut cases: Vec<Case> = Vec::new();
    for more in requests.as_array().unwrap() {
        let mark = if more["headers"].get("A").is_some() { "!" } else { "" };
        cases.push((format!("{mark}{more}"), json!([with(&request, more), account, time])));
    }
    for more in accounts.as_array().unwrap() {
        cases.push((more.to_string(), json!([request, with(&account, more), time])));
    }
    for time in [json!(0), json!(-1), json!(1.5), json!("1")] {
        cases.push((format!("at {time}"), json!([request, account, time])));
    }
    assert_none(&compare("providers.aws.sign_req", &cases));
}
