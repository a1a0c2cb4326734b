//! Parameter Store's `GetParameters`. Its SDK crate would add minutes to a build, for one call.

use super::{ANY_REGION, Aws};
use crate::outbound::{HttpCall, HttpReply};
use crate::secret::Secret;
use crate::services::{self, ServiceError, below, setting};
use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use http::{Method, StatusCode};
use serde::Deserialize;
use std::collections::HashMap;
use std::time::{Duration, SystemTime};
use tokio::sync::Semaphore;

/// The most names that one call may ask for.
const BATCH: usize = 10;
const SERVICE: &str = "AWS SSM";
const RETRIES: u32 = 5;
const FIRST_RETRY: Duration = Duration::from_millis(50);
static CALLS: Semaphore = Semaphore::const_new(16);

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Reply {
    #[serde(default)]
    parameters: Vec<Parameter>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Parameter {
    name: String,
    #[serde(rename = "ARN")]
    arn: Option<String>,
    value: String,
}

/// The names for each call. A reply gives the bare name, which must not be taken for another's. So
/// one with a `:version` or `:label` goes alone, and ARNs, which may be another account's, go apart.
pub fn batches<'a>(names: impl Iterator<Item = &'a str>) -> Vec<Vec<&'a str>> {
    let is_arn = |name: &&str| name.starts_with("arn:");
    let has_selector = |name: &&str| name.matches(':').count() > if is_arn(name) { 5 } else { 0 };
    let (alone, together): (Vec<_>, Vec<_>) = names.partition(has_selector);
    let (arns, plain): (Vec<_>, Vec<_>) = together.into_iter().partition(is_arn);
    let batches = plain.chunks(BATCH).chain(arns.chunks(BATCH)).chain(alone.chunks(1));
    batches.map(<[_]>::to_vec).collect()
}

/// The decrypted values of those of `names` that exist, by the name as it was given.
pub async fn get_parameters(names: &[&str]) -> Result<HashMap<String, Secret>, ServiceError> {
    let aws = Aws::of_process().await?;
    let mut retries = 0..RETRIES;
    let reply = loop {
        let call = signed_call(&aws, names).await?;
        let outcome = {
            let _turn = CALLS.acquire().await;
            services::send(SERVICE, &call).await
        };
        match retries.next().filter(|_| outcome.as_ref().map_or(true, is_transient)) {
            // Jitter keeps the batches of one request from coming back together.
            Some(retry) => {
                let pause = FIRST_RETRY * 2_u32.pow(retry);
                tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            }
            None => break outcome?,
        }
    };
    Ok(by_name(names, services::read(SERVICE, &reply)?))
}

fn by_name(names: &[&str], reply: Reply) -> HashMap<String, Secret> {
    let mut found = HashMap::new();
    for Parameter { name, arn, value } in reply.parameters {
        let is_it = |id: &&&str| names.len() == 1 || **id == name || arn.as_deref() == Some(**id);
        found.extend(
            names.iter().filter(is_it).map(|id| ((*id).to_owned(), Secret::new(value.as_str()))),
        );
    }
    found
}

fn is_transient(reply: &HttpReply) -> bool {
    let is_throttled = || memchr::memmem::find(&reply.body, b"Throttling").is_some();
    reply.status.is_server_error()
        || reply.status == StatusCode::TOO_MANY_REQUESTS
        || (reply.status == StatusCode::BAD_REQUEST && is_throttled())
}

async fn signed_call(aws: &Aws, names: &[&str]) -> Result<HttpCall, ServiceError> {
    let given =
        setting("AWS_ENDPOINT_URL_SSM").or_else(|| aws.config.endpoint_url().map(str::to_owned));
    // ezoidc needs no region for an address of the user's own, such as LocalStack's.
    let region = aws.config.region().map(AsRef::as_ref).or(given.as_ref().map(|_| ANY_REGION));
    let region = region.ok_or("AWS SSM needs a region; set AWS_REGION")?;
    let address = given.unwrap_or_else(|| address(region, aws.config.use_fips() == Some(true)));
    let mut call = HttpCall::new(Method::POST, below(&address, [])?)
        .json(&serde_json::json!({"Names": names, "WithDecryption": true}))
        .header("content-type", "application/x-amz-json-1.1")
        .header("x-amz-target", "AmazonSSM.GetParameters");
    let identity = aws.credentials().await?.into();
    let unsignable =
        |error: String| ServiceError(format!("cannot sign the call to {SERVICE}: {error}"));
    let settings = SigningParams::builder()
        .identity(&identity)
        .region(region)
        .name("ssm")
        .time(SystemTime::now())
        .settings(SigningSettings::default())
        .build()
        .map_err(|error| unsignable(error.to_string()))?;
    let headers = call.headers.iter().map(|(name, value)| (name.as_str(), value.as_str()));
    let signed =
        SignableRequest::new("POST", call.url.as_str(), headers, SignableBody::Bytes(&call.body))
            .and_then(|request| sign(request, &settings.into()))
            .map_err(|error| unsignable(error.to_string()))?;
    for (name, value) in signed.output().headers() {
        call = call.header(name, value);
    }
    Ok(call)
}

fn address(region: &str, fips: bool) -> String {
    let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
    format!("https://ssm{}.{region}.{domain}", if fips { "-fips" } else { "" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_with_one_bare_name_are_kept_apart() {
        let [ours, theirs] = ["111111111111", "222222222222"]
            .map(|account| format!("arn:aws:ssm:eu-west-1:{account}:parameter/a"));
        let labelled = format!("{ours}:live");
        let calls = batches(["/a", "/a:1", &ours, &labelled, &theirs, "/b"].into_iter());
        assert_eq!(calls, [vec!["/a", "/b"], vec![&ours, &theirs], vec!["/a:1"], vec![&labelled]]);
        let reply =
            serde_json::json!({"Parameters": [{"Name": "/a", "ARN": theirs, "Value": "x"}]});
        let found = by_name(&calls[1], serde_json::from_value(reply).unwrap());
        assert_eq!(found, [(theirs.clone(), Secret::new("x"))].into());
    }

    #[test]
    fn the_address_follows_the_region() {
        assert_eq!(address("eu-west-1", false), "https://ssm.eu-west-1.amazonaws.com");
        assert_eq!(address("us-east-2", true), "https://ssm-fips.us-east-2.amazonaws.com");
        assert_eq!(address("cn-north-1", false), "https://ssm.cn-north-1.amazonaws.com.cn");
    }
}
