//! The `semver.*` builtins. Like OPA, they accept a leading `v` and leading zeros.

use super::call::{Builtin, OrUndefined, Stop, pure};

pub const ALL: &[Builtin] = &[
    pure("semver.is_valid", 1, |call| Ok(call.str(0).and_then(Version::parse).is_ok().into())),
    pure("semver.compare", 2, |call| {
        Ok((Version::parse(call.str(0)?)?.cmp(&Version::parse(call.str(1)?)?) as i64).into())
    }),
];

/// A parsed version. The derived `Ord` is semver precedence, so field and variant order matters.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Version<'a> {
    numbers: [u64; 3],
    is_release: bool,
    prerelease: Vec<Identifier<'a>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Identifier<'a> {
    Number(u64),
    Text(&'a str),
}

impl<'a> Version<'a> {
    fn parse(text: &'a str) -> Result<Self, Stop> {
        let split_off = |text: &'a str, mark| {
            let (before, after) = text.split_once(mark).unwrap_or((text, ""));
            let is_identifier = |part: &str| {
                !part.is_empty()
                    && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            };
            (after.is_empty() || after.split('.').all(is_identifier))
                .then_some((before, after))
                .or_undefined()
        };
        let (text, _build) = split_off(text.strip_prefix('v').unwrap_or(text), '+')?;
        let (numbers, prerelease) = split_off(text, '-')?;
        let numbers: Vec<u64> =
            numbers.split('.').map(str::parse).collect::<Result<_, _>>().or_undefined()?;
        Ok(Self {
            numbers: numbers.try_into().or_undefined()?,
            is_release: prerelease.is_empty(),
            prerelease: prerelease
                .split('.')
                .map(|part| part.parse().map_or(Identifier::Text(part), Identifier::Number))
                .collect(),
        })
    }
}
