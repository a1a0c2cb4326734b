//! Finds or removes a query parameter or a cookie, keeping every other byte as it is.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use std::borrow::Cow;

/// The characters to escape, because they would end a parameter or start another.
const QUERY_SYNTAX: &AsciiSet = &CONTROLS.add(b' ').add(b'&').add(b'#').add(b';');

/// Escapes a parameter's name and value for a query.
pub fn escaped_parameter(name: &str, text: &str) -> (String, String) {
    let escaped = |text| utf8_percent_encode(text, QUERY_SYNTAX).to_string();
    (escaped(name).replace('=', "%3D"), escaped(text))
}

/// The first decoded value of the parameter `name`.
pub fn parameter<'a>(query: &'a str, name: &str) -> Option<Cow<'a, str>> {
    url::form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == name).map(|(_, text)| text)
}

/// `target` without the parameters whose decoded name is `name`.
pub fn without_parameter(target: &str, name: &str) -> String {
    let Some((path, query)) = target.split_once('?') else { return target.to_owned() };
    let is_other =
        |pair: &&str| url::form_urlencoded::parse(pair.as_bytes()).all(|(key, _)| key != name);
    let kept: Vec<&str> = query.split('&').filter(is_other).collect();
    if kept.is_empty() { path.to_owned() } else { format!("{path}?{}", kept.join("&")) }
}

fn value_of<'a>(pair: &'a str, name: &str) -> Option<&'a str> {
    pair.split_once('=').filter(|(key, _)| key.trim() == name).map(|(_, value)| value.trim())
}

/// Splits `Cookie` lines that Envoy joined with commas, as it does unless it sends raw headers.
/// Values may hold commas too, so a comma splits only if `name=` follows it.
fn lines(joined: &str) -> Vec<&str> {
    let starts_a_cookie = |text: &str| {
        let before_next = text.split(',').next().and_then(|text| text.split_once('='));
        before_next.is_some_and(|(name, _)| http::HeaderName::try_from(name.trim_start()).is_ok())
    };
    let (mut lines, mut start) = (Vec::new(), 0);
    for (at, _) in joined.match_indices(',') {
        if joined.get(at + 1..).is_some_and(starts_a_cookie) {
            lines.extend(joined.get(start..at));
            start = at + 1;
        }
    }
    lines.extend(joined.get(start..));
    lines
}

pub fn cookies(header: &str) -> impl Iterator<Item = (&str, &str)> {
    header.split(';').flat_map(lines).map(|pair| pair.trim().split_once('=').unwrap_or(("", pair)))
}

/// The value of the cookie `name`. Prefers a match after `;` to one after a comma, which may be
/// part of another cookie's value.
pub fn cookie<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let certain = header.split(';').find_map(|pair| value_of(lines(pair).first()?, name));
    certain.or_else(|| header.split(';').flat_map(lines).find_map(|pair| value_of(pair, name)))
}

/// The header without the cookies named `name`. It may be empty.
pub fn without_cookie(header: &str, name: &str) -> String {
    let is_certain = header.split(';').any(|pair| value_of(pair, name).is_some());
    let kept = header.split(';').filter_map(|pair| {
        if is_certain && value_of(pair, name).is_none() {
            return Some(Cow::Borrowed(pair));
        }
        let others: Vec<&str> =
            lines(pair).into_iter().filter(|line| value_of(line, name).is_none()).collect();
        (!others.is_empty()).then(|| others.join(",").into())
    });
    kept.collect::<Vec<_>>().join(";").trim_start().to_owned()
}

/// The header without the cookies whose value `is_unwanted`. It may be empty.
pub fn without_cookies(header: &str, is_unwanted: impl Fn(&str) -> bool) -> String {
    let is_kept =
        |line: &&str| !line.split_once('=').is_some_and(|(_, text)| is_unwanted(text.trim()));
    let kept = header.split(';').filter_map(|pair| {
        let others: Vec<&str> = lines(pair).into_iter().filter(is_kept).collect();
        (!others.is_empty()).then(|| others.join(","))
    });
    kept.collect::<Vec<_>>().join(";").trim_start().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_parameters_keep_their_bytes_and_order() {
        for (target, rest) in [
            ("/a%20b?z=%2f+x&key=1&flag&a=&&a=2;b", "/a%20b?z=%2f+x&flag&a=&&a=2;b"),
            ("/?key=1&%6bey=2&key&Key=3&keys=4&x=key=5", "/?Key=3&keys=4&x=key=5"),
            ("/a?key=1", "/a"),
            ("/a?b=?key=1", "/a?b=?key=1"),
            ("/key=1", "/key=1"),
        ] {
            assert_eq!(without_parameter(target, "key"), rest);
        }
    }

    #[test]
    fn other_cookies_keep_their_bytes_and_order() {
        for (header, value, rest) in [
            (
                r#"a="x, y"; jwt=t;b={"k":[1,2]}; c=%3D=; flag"#,
                "t",
                r#"a="x, y";b={"k":[1,2]}; c=%3D=; flag"#,
            ),
            ("jwt=t; JWT=u; xjwt=v; jwt=w", "t", "JWT=u; xjwt=v"),
            ("jwt=t", "t", ""),
            ("note=a,jwt=b; jwt=t", "t", "note=a,jwt=b"),
            ("a=1,2,jwt=t; b=3", "t", "a=1,2; b=3"),
            ("jwt=t,a=1", "t", "a=1"),
        ] {
            assert_eq!(
                (cookie(header, "jwt"), &*without_cookie(header, "jwt")),
                (Some(value), rest)
            );
        }
    }
}
