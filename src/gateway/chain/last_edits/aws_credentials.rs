//! Reads AWS credentials from a variable's value.

use crate::base::format::text::without_bom;
use aws_credential_types::Credentials;
use serde_json::Value;

/// Takes the JSON of STS's `AssumeRole`, or its `Credentials` alone, which is also what a
/// `credential_process` prints. The error says what is wrong, and holds nothing of the value.
pub fn parse(text: &str) -> Result<Credentials, &'static str> {
    let json: Value = serde_json::from_str(without_bom(text)).map_err(|_| "it is not JSON")?;
    let fields = json.get("Credentials").unwrap_or(&json);
    let field = |name| fields.get(name)?.as_str().map(str::trim).filter(|text| !text.is_empty());
    let key_id = field("AccessKeyId").ok_or("it has no `AccessKeyId`")?;
    let secret = field("SecretAccessKey").ok_or("it has no `SecretAccessKey`")?;
    // The credential endpoints of EC2 and ECS say `Token`.
    let token = field("SessionToken").or_else(|| field("Token"));
    if !key_id.bytes().chain(token.unwrap_or_default().bytes()).all(|b| b.is_ascii_graphic()) {
        return Err("its key id or session token has a space or a control character");
    }
    Ok(Credentials::new(key_id, secret, token.map(str::to_owned), None, "variable"))
}
