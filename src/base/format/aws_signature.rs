//! Reads an `Authorization` header of AWS Signature Version 4. It verifies nothing.

use std::fmt;

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const TERMINATOR: &str = "aws4_request";
const MAX_NAME_BYTES: usize = 64;

#[derive(Clone, Copy)]
pub struct AwsSignature<'a> {
    pub key_id: &'a str,
    date: &'a str,
    pub region: &'a str,
    /// The service's signing name. It has no capitals, so a policy need not know other spellings.
    pub service: &'a str,
    signed_headers: &'a str,
    pub signature: &'a str,
}

impl<'a> AwsSignature<'a> {
    pub fn parse(header: &'a str) -> Option<Self> {
        let fields = header.strip_prefix(ALGORITHM)?.strip_prefix(' ')?;
        let [mut credential, mut signed_headers, mut signature] = [None; 3];
        for field in fields.split(',') {
            let (name, text) = field.trim().split_once('=')?;
            let slot = match name {
                "Credential" => &mut credential,
                "SignedHeaders" => &mut signed_headers,
                "Signature" => &mut signature,
                _ => return None,
            };
            if slot.replace(text).is_some() {
                return None;
            }
        }
        // From the right, since a key id may have slashes.
        let mut scope = credential?.strip_suffix(TERMINATOR)?.strip_suffix('/')?.rsplitn(4, '/');
        let mut name = || scope.next().filter(|text| is_name(text));
        let (service, region, date) = (name()?, name()?, name()?);
        let (key_id, signed_headers, signature) = (scope.next()?, signed_headers?, signature?);
        let parsed = Self { key_id, date, region, service, signed_headers, signature };
        (!service.bytes().any(|byte| byte.is_ascii_uppercase())).then_some(parsed)
    }

    pub fn signed_headers(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.signed_headers.split(';')
    }

    /// Whether the service follows S3's rules: it takes a path literally, and needs the header
    /// `X-Amz-Content-Sha256`.
    pub fn is_for_s3(&self) -> bool {
        ["s3", "s3-object-lambda", "s3-outposts", "s3express"].contains(&self.service)
    }
}

fn is_name(text: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

impl fmt::Display for AwsSignature<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { key_id, date, region, service, signed_headers, signature } = self;
        write!(f, "{ALGORITHM} Credential={key_id}/{date}/{region}/{service}/{TERMINATOR}, ")?;
        write!(f, "SignedHeaders={signed_headers}, Signature={signature}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: &str = "AWS4-HMAC-SHA256 Credential=a/b/20300131/eu-west-1/s3/aws4_request, SignedHeaders=host;range, Signature=0f";

    #[test]
    fn the_scope_is_read_with_and_without_spaces() {
        for header in [HEADER, &HEADER.replace(", ", ",")] {
            let parsed = AwsSignature::parse(header).unwrap();
            assert_eq!((parsed.key_id, parsed.region, parsed.service), ("a/b", "eu-west-1", "s3"));
            assert_eq!(parsed.to_string(), HEADER);
        }
    }

    #[test]
    fn an_ambiguous_or_incomplete_header_is_no_signature() {
        for (old, new) in [
            ("HMAC", "ECDSA-P256"),
            ("/s3/", "/S3/"),
            ("/s3/", "//"),
            ("/s3/", "/s3 /"),
            ("a/b/", ""),
            ("/aws4_request", ""),
            (", Signature=0f", ""),
            ("=0f", "=0f,Credential=a/20300131/eu-west-1/iam/aws4_request"),
            ("=0f", "=0f,Bearer token"),
        ] {
            assert!(AwsSignature::parse(&HEADER.replace(old, new)).is_none(), "{new}");
        }
    }
}
