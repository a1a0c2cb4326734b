//! A client for AWS Parameter Store's `GetParameters` and `DescribeParameters`. The SDK crate would
//! add minutes to a build for these two calls.

use super::{ANY_REGION, Aws, AwsCache};
use crate::base::secret::Secret;
use crate::clients::http::{HttpCall, HttpReply};
use crate::clients::service::{self, ServiceError, env_var, join_url};
use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::{BTreeSet, HashMap};
use std::time::SystemTime;
use tokio::sync::Semaphore;

/// The most names that one call may ask for.
const BATCH: usize = 10;
/// The most parameters that one call may describe.
const PAGE: usize = 50;
const SERVICE: &str = "AWS SSM";
/// The region prefix and domain of each AWS partition that has its own domain.
const PARTITIONS: [(&str, &str); 6] = [
    ("cn-", "amazonaws.com.cn"),
    ("eusc-", "amazonaws.eu"),
    ("us-iso-", "c2s.ic.gov"),
    ("us-isob-", "sc2s.sgov.gov"),
    ("eu-isoe-", "cloud.adc-e.uk"),
    ("us-isof-", "csp.hci.ic.gov"),
];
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

/// Groups names into calls. Replies carry bare names, which must be unambiguous within a call. So a
/// name with a `:version` or `:label` goes alone, and ARNs, which may be another account's, go
/// apart from plain names. A name that AWS will likely reject goes alone too, as it fails its whole
/// call.
pub fn batches<'a>(names: impl Iterator<Item = &'a str>) -> Vec<Vec<&'a str>> {
    let is_arn = |name: &&str| name.starts_with("arn:");
    let has_selector = |name: &&str| name.matches(':').count() > if is_arn(name) { 5 } else { 0 };
    let (alone, together): (Vec<_>, Vec<_>) =
        names.partition(|name| has_selector(name) || lacks_first_slash(name));
    let (arns, plain): (Vec<_>, Vec<_>) = together.into_iter().partition(is_arn);
    let batches = plain.chunks(BATCH).chain(arns.chunks(BATCH)).chain(alone.chunks(1));
    batches.map(<[_]>::to_vec).collect()
}

/// Whether `name` is a path without the leading slash. AWS has no such parameters; emulators may.
pub fn lacks_first_slash(name: &str) -> bool {
    name.contains('/') && !name.starts_with('/') && !name.starts_with("arn:")
}

/// A parameter's decrypted value. `None` if there is no such parameter.
pub type Found = Result<Option<Secret>, ServiceError>;

/// The value of each of `names`, in order.
pub async fn get_parameters(aws: &AwsCache, names: &[&str]) -> Vec<Found> {
    let reply = ask(aws, names).await;
    if names.len() == 1 || !reply.as_ref().is_ok_and(is_about_one_name) {
        return values(names, reply);
    }
    let alone = names.chunks(1).map(async |name| values(name, ask(aws, name).await));
    futures_util::future::join_all(alone).await.concat()
}

/// The names of the parameters directly under `path` or, if `nested`, of the paths that have more.
/// Stops once it has more than `max`. `GetParametersByPath` would load every value too.
pub async fn list(
    aws: &AwsCache,
    path: &str,
    nested: bool,
    max: usize,
) -> Result<Vec<String>, ServiceError> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Page {
        #[serde(default)]
        parameters: Vec<Described>,
        next_token: Option<String>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Described {
        name: String,
    }
    let (path, depth) = (path.trim_matches('/'), if nested { "Recursive" } else { "OneLevel" });
    let filter = json!({"Key": "Path", "Option": depth, "Values": [format!("/{path}")]});
    let first = json!({"ParameterFilters": [filter], "MaxResults": PAGE});
    let (mut names, mut next) = (BTreeSet::new(), None);
    loop {
        let mut body = first.clone();
        if let Some((fields, token)) = body.as_object_mut().zip(next) {
            fields.insert("NextToken".to_owned(), Value::String(token));
        }
        let page: Page = service::read(SERVICE, &send(aws, "DescribeParameters", &body).await?)?;
        for Described { name } in &page.parameters {
            let below = name.trim_start_matches('/').strip_prefix(path).unwrap_or_default();
            let below = below.trim_start_matches('/');
            let entry = if nested { below.split_once('/').map(|it| it.0) } else { Some(below) };
            names.extend(entry.map(str::to_owned));
        }
        // A page may be short, or even empty, and still not be the last.
        next = page.next_token.filter(|token| !token.is_empty());
        if next.is_none() || names.len() > max {
            return Ok(names.into_iter().collect());
        }
    }
}

async fn ask(aws: &AwsCache, names: &[&str]) -> Result<HttpReply, ServiceError> {
    send(aws, "GetParameters", &json!({"Names": names, "WithDecryption": true})).await
}

async fn send(aws: &AwsCache, action: &str, body: &Value) -> Result<HttpReply, ServiceError> {
    let call = signed_call(&*aws.client().await?, action, body).await?;
    let _permit = CALLS.acquire().await;
    service::send(SERVICE, &call.idempotent()).await
}

/// Whether the error may be due to a single name. One that is malformed, or that the role may not
/// read or decrypt, fails its whole batch.
fn is_about_one_name(reply: &HttpReply) -> bool {
    let has = |kind: &str| memchr::memmem::find(&reply.body, kind.as_bytes()).is_some();
    reply.status == StatusCode::BAD_REQUEST
        && ["ValidationException", "AccessDenied", "InvalidKeyId"].into_iter().any(has)
}

fn values(names: &[&str], reply: Result<HttpReply, ServiceError>) -> Vec<Found> {
    let found = reply.and_then(|reply| Ok(by_name(names, service::read(SERVICE, &reply)?)));
    let value = |name: &&str| Ok(found.as_ref().map_err(Clone::clone)?.get(*name).cloned());
    names.iter().map(value).collect()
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

async fn signed_call(aws: &Aws, action: &str, body: &Value) -> Result<HttpCall, ServiceError> {
    let given =
        env_var("AWS_ENDPOINT_URL_SSM").or_else(|| aws.config.endpoint_url().map(str::to_owned));
    // As in ezoidc, a custom endpoint, such as LocalStack's, needs no region.
    let region = aws.config.region().map(AsRef::as_ref).or(given.as_ref().map(|_| ANY_REGION));
    let region = region.ok_or("AWS SSM needs a region; set AWS_REGION")?;
    let address = given.unwrap_or_else(|| address(region, aws.config.use_fips() == Some(true)));
    let mut call = HttpCall::new(Method::POST, join_url(&address, [])?)
        .json(body)
        .header("content-type", "application/x-amz-json-1.1")
        .header("x-amz-target", &format!("AmazonSSM.{action}"));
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
    let partition = PARTITIONS.iter().find(|(start, _)| region.starts_with(start));
    let domain = partition.map_or("amazonaws.com", |(_, domain)| domain);
    // GovCloud's usual endpoints are its FIPS endpoints.
    let fips = fips && !region.starts_with("us-gov-");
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
        let reply = json!({"Parameters": [{"Name": "/a", "ARN": theirs, "Value": "x"}]});
        let found = by_name(&calls[1], serde_json::from_value(reply).unwrap());
        assert_eq!(found, [(theirs.clone(), Secret::new("x"))].into());
    }

    #[test]
    fn the_address_follows_the_region() {
        assert_eq!(address("eu-west-1", false), "https://ssm.eu-west-1.amazonaws.com");
        assert_eq!(address("us-east-2", true), "https://ssm-fips.us-east-2.amazonaws.com");
        assert_eq!(address("cn-north-1", false), "https://ssm.cn-north-1.amazonaws.com.cn");
        assert_eq!(address("us-gov-west-1", true), "https://ssm.us-gov-west-1.amazonaws.com");
        for (region, domain) in [
            ("eusc-de-east-1", "amazonaws.eu"),
            ("us-iso-east-1", "c2s.ic.gov"),
            ("us-isob-east-1", "sc2s.sgov.gov"),
            ("eu-isoe-west-1", "cloud.adc-e.uk"),
            ("us-isof-south-1", "csp.hci.ic.gov"),
        ] {
            assert_eq!(address(region, false), format!("https://ssm.{region}.{domain}"));
        }
    }
}
