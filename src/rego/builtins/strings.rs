//! String builtins.

use super::budget::VALUE_BYTES;
use super::bytes;
use super::call::{Builtin, Call, OrUndefined, Outcome, Stop, pure};
use super::go::sprintf;
use super::output::Output;
use crate::rego::{Value, value};

type Bytes<'a> = std::borrow::Cow<'a, [u8]>;

pub const ALL: &[Builtin] = &[
    pure("concat", 2, concat),
    pure("contains", 2, |call| Ok(call.str(0)?.contains(call.str(1)?).into())),
    pure("endswith", 2, |call| Ok(call.str(0)?.ends_with(call.str(1)?).into())),
    pure("startswith", 2, |call| Ok(call.str(0)?.starts_with(call.str(1)?).into())),
    pure("sprintf", 2, |call| sprintf::format(call.str(0)?, call.array(1)?, &call.context.budget)),
    pure("internal.template_string", 1, template),
    pure("indexof", 2, |call| Ok(positions(call, 1)?.pop().unwrap_or((-1_i64).into()))),
    pure("indexof_n", 2, |call| Ok(positions(call, usize::MAX)?.into())),
    pure("lower", 1, |call| Ok(call.str(0)?.chars().map(lower).collect::<String>().into())),
    pure("upper", 1, |call| Ok(call.str(0)?.chars().map(upper).collect::<String>().into())),
    pure("replace", 3, |call| replace(call, &call.bytes(0)?, &[(call.bytes(1)?, call.bytes(2)?)])),
    pure("strings.replace_n", 2, |call| {
        let text = |value| value::as_str(value).map(bytes::of);
        let pairs = value::fields(call.object(0)?).map(|(old, new)| text(old).zip(text(new)));
        replace(call, &call.bytes(1)?, &pairs.collect::<Option<Vec<_>>>().or_undefined()?)
    }),
    pure("substring", 3, |call| {
        let start = usize::try_from(call.int(1)?).or_undefined()?;
        let length = usize::try_from(call.int(2)?).unwrap_or(usize::MAX);
        Ok(call.str(0)?.chars().skip(start).take(length).collect::<String>().into())
    }),
];

/// Lowercases as Go does: one character maps to one, regardless of context.
fn lower(c: char) -> char {
    c.to_lowercase().next().unwrap_or(c)
}

fn upper(c: char) -> char {
    let mut upper = c.to_uppercase();
    upper.next().filter(|_| upper.next().is_none()).unwrap_or(c)
}

/// Where the second argument starts in the first, counted in characters. Matches may overlap.
fn positions(call: &Call<'_>, most: usize) -> Result<Vec<Value>, Stop> {
    let (mut rest, wanted) =
        (call.str(0)?, Some(call.str(1)?).filter(|wanted| !wanted.is_empty()).or_undefined()?);
    let (mut found, mut passed) = (Vec::new(), 0);
    while let Some(offset) = rest.find(wanted).filter(|_| found.len() < most) {
        call.context.check_progress(found.len() * VALUE_BYTES)?;
        let (before, from) = rest.split_at(offset);
        passed += before.chars().count();
        found.push(Value::from(passed));
        (rest, passed) = (from.strip_prefix(|_| true).unwrap_or_default(), passed + 1);
    }
    Ok(found)
}

/// Replaces, at each position, the first pair that matches. An empty pattern matches between bytes.
fn replace(call: &Call<'_>, mut rest: &[u8], pairs: &[(Bytes<'_>, Bytes<'_>)]) -> Outcome {
    let mut out = Output::new(&call.context.budget);
    let mut matched_empty = false;
    loop {
        let mut usable = pairs.iter().filter(|(old, _)| !(matched_empty && old.is_empty()));
        let found = usable.find_map(|(old, new)| Some((rest.strip_prefix(&**old)?, new)));
        matched_empty = found.is_some_and(|(after, _)| after.len() == rest.len());
        let Some((after, written)) = found
            .map(|(after, new)| (after, &**new))
            .or_else(|| rest.split_at_checked(1).map(|(byte, after)| (after, byte)))
        else {
            return Ok(bytes::to_text(&out.into_bytes()));
        };
        if written.len() > 1 || after.len() % 256 == 255 {
            call.context.check_time()?;
        }
        out.push(written)?;
        rest = after;
    }
}

fn concat(call: &mut Call<'_>) -> Outcome {
    let parts: Option<Vec<&str>> = call.members(1)?.into_iter().map(value::as_str).collect();
    let (parts, separator) = (parts.or_undefined()?, call.str(0)?);
    call.context.budget.fits(parts.iter().map(|part| part.len() + separator.len()).sum())?;
    Ok(parts.join(separator).into())
}

/// Fills in a template string. Each interpolated part arrives as the set of its values.
fn template(call: &mut Call<'_>) -> Outcome {
    let parts = call.array(0)?;
    let texts = parts.iter().map(|part| match part {
        Value::Set(values) if values.len() > 1 => {
            Err(Stop::Unsupported("a part of the template has several values; pick one first"))
        }
        Value::Set(values) => Ok(value::plain_text(values.first().unwrap_or(&Value::Undefined))),
        text => Ok(value::plain_text(text)),
    });
    let filled = texts.collect::<Result<String, Stop>>()?;
    if parts.iter().any(|part| matches!(part, Value::Set(values) if values.is_empty())) {
        call.context.effects.incomplete.insert(call.loc);
    }
    Ok(filled.into())
}
