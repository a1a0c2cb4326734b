//! The `regex.*` builtins, with Go's syntax and handling of empty matches, and the pattern cache.

use super::budget::VALUE_BYTES;
use super::call::{Builtin, Call, OrUndefined, Outcome, Stop, pure, require};
use super::go::re2;
use super::output::Output;
use crate::base::cache;
use crate::rego::{Value, value};
use quick_cache::sync::Cache;
use regex::{Captures, Regex, RegexBuilder};
use std::sync::{Arc, LazyLock};

const CACHE_BYTES: u64 = 256 << 20;
/// The number of minimum-size compiled patterns that fit in the cache.
const MAX_CACHED: usize = 8192;
const MAX_PATTERN_BYTES: usize = 64 << 10;
/// Size limits to try in turn. The regex crate reports no compiled size, so the first limit that
/// succeeds serves as the estimate.
const COMPILED_BYTES: [usize; 3] = [32 << 10, 256 << 10, 2 << 20];
const TOO_LARGE: Stop = Stop::Unsupported("the pattern is too large; split it, or repeat less");

const UNSUPPORTED: Stop =
    Stop::Unsupported("this pattern is not supported; see docs/reference/rego.md");

pub const ALL: &[Builtin] = &[
    pure("regex.match", 2, |call| Ok(go(call.str(0)?)?.is_match(call.str(1)?).into())),
    pure("regex.is_valid", 1, |call| match call.str(0).and_then(go) {
        Err(Stop::Undefined) => Ok(false.into()),
        other => other.map(|_| true.into()),
    }),
    pure("regex.find_n", 3, |call| find(call, |found| found.get_match().as_str().into())),
    pure("regex.find_all_string_submatch_n", 3, |call| {
        find(call, |found| {
            value::array(found.iter().map(|group| group.map_or("", |group| group.as_str())))
        })
    }),
    pure("regex.replace", 3, replace),
    pure("regex.split", 2, split),
    pure("regex.template_match", 4, template_match),
];

type Key = (&'static str, String);
type Compiled = Result<Arc<Regex>, Stop>;

#[derive(Clone)]
struct BySize;

impl quick_cache::Weighter<Key, (Compiled, usize)> for BySize {
    fn weight(&self, (_, pattern): &Key, (_, bytes): &(Compiled, usize)) -> u64 {
        (1024 + pattern.len() + bytes) as u64
    }
}

/// Returns the regex cached under `key`, or compiles `source`. `key` must determine `source`.
pub fn cached(key: (&'static str, &str), source: impl FnOnce() -> Option<String>) -> Compiled {
    static CACHE: LazyLock<Cache<Key, (Compiled, usize), BySize>> =
        LazyLock::new(|| cache::bounded(MAX_CACHED, 16, CACHE_BYTES, BySize));
    if key.1.len() > MAX_PATTERN_BYTES {
        return Err(TOO_LARGE);
    }
    let key = (key.0, key.1.to_owned());
    let found = CACHE.get(&key).unwrap_or_else(|| {
        let compiled = source().map_or((Err(Stop::Undefined), 0), |source| compile(&source));
        CACHE.insert(key, compiled.clone());
        compiled
    });
    found.0
}

/// Compiles `source`. Also returns an upper bound on the compiled size in bytes.
fn compile(source: &str) -> (Compiled, usize) {
    for limit in COMPILED_BYTES {
        match RegexBuilder::new(source).size_limit(limit).build() {
            Ok(regex) => return (Ok(Arc::new(regex)), limit),
            Err(regex::Error::CompiledTooBig(_)) => {}
            Err(_) => return (Err(UNSUPPORTED), 0),
        }
    }
    (Err(TOO_LARGE), 0)
}

pub fn go(pattern: &str) -> Result<Arc<Regex>, Stop> {
    cached(("regex", pattern), || re2::translate(pattern))
}

fn find(call: &Call<'_>, describe: fn(Captures<'_>) -> Value) -> Outcome {
    let most = usize::try_from(call.int(2)?).unwrap_or(usize::MAX);
    let (regex, mut bytes) = (go(call.str(0)?)?, 0);
    let described = regex.captures_iter(call.str(1)?).take(most).map(|found| {
        bytes += found.len() * (VALUE_BYTES + found.get_match().len());
        call.context.check_progress(bytes).map(|()| describe(found))
    });
    described.collect::<Result<Vec<_>, _>>().map(Value::from)
}

fn split(call: &mut Call<'_>) -> Outcome {
    let (pattern, text) = (call.str(0)?, call.str(1)?);
    let regex = go(pattern)?;
    if text.is_empty() && !pattern.is_empty() {
        return Ok(value::array([""]));
    }
    let mut parts = Vec::new();
    let (mut start, mut end) = (0, 0);
    for found in regex.find_iter(text) {
        end = found.start();
        if found.end() != 0 {
            parts.extend(text.get(start..end));
        }
        start = found.end();
    }
    if end != text.len() {
        parts.extend(text.get(start..));
    }
    Ok(value::array(parts))
}

fn replace(call: &mut Call<'_>) -> Outcome {
    let (text, template) = (call.str(0)?, call.str(2)?);
    let (mut out, mut end) = (Output::new(&call.context.budget), 0);
    for found in go(call.str(1)?)?.captures_iter(text) {
        out.push(text.get(end..found.get_match().start()).unwrap_or_default())?;
        expand(template, &found, &mut out)?;
        call.context.check_time()?;
        end = found.get_match().end();
    }
    out.push(text.get(end..).unwrap_or_default())?;
    out.into_text()
}

/// Fills in `$1`, `$name` and `${name}`.
fn expand(mut template: &str, found: &Captures<'_>, out: &mut Output<'_>) -> Result<(), Stop> {
    while let Some((before, after)) = template.split_once('$') {
        out.push(before)?;
        let braced = after.strip_prefix('{');
        let text = braced.unwrap_or(after);
        let (name, rest) = text
            .split_at(text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len()));
        let rest = if braced.is_some() { rest.strip_prefix('}') } else { Some(rest) };
        let Some(rest) = rest.filter(|_| !name.is_empty()) else {
            out.push("$")?;
            template = after.strip_prefix('$').unwrap_or(after);
            continue;
        };
        let group = match name.parse() {
            Ok(number) if name == "0" || !name.starts_with('0') => found.get(number),
            _ => found.name(&format!("{}{name}", re2::GROUP_PREFIX)),
        };
        out.push(group.map_or("", |group| group.as_str()))?;
        template = rest;
    }
    out.push(template)
}

/// Implements `regex.template_match`. Text between the delimiters is a regex; the rest is literal.
fn template_match(call: &mut Call<'_>) -> Outcome {
    let (&[open], &[close]) = (call.str(2)?.as_bytes(), call.str(3)?.as_bytes()) else {
        return Err(Stop::Undefined);
    };
    let mut pattern = "^".to_owned();
    let mut depth = 0_usize;
    for c in call.str(0)?.chars() {
        let was_outside = depth == 0;
        if c == char::from(open) {
            depth += 1;
        } else if c == char::from(close) {
            depth = depth.checked_sub(1).or_undefined()?;
        }
        match (was_outside, depth == 0) {
            (true, false) => pattern.push('('),
            (false, true) => pattern.push(')'),
            (true, true) if c.is_ascii_punctuation() => pattern.extend(['\\', c]),
            _ => pattern.push(c),
        }
    }
    require(depth == 0)?;
    Ok(go(&(pattern + "$"))?.is_match(call.str(1)?).into())
}
