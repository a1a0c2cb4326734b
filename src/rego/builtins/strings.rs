//! Strings.

use super::{Call, Entry, OrUndefined, Outcome, Stop, bytes, pure, sprintf};
use crate::rego::{Value, value};

type Bytes<'a> = std::borrow::Cow<'a, [u8]>;

pub const ALL: &[Entry] = &[
    pure("concat", 2, concat),
    pure("contains", 2, |call| Ok(call.str(0)?.contains(call.str(1)?).into())),
    pure("endswith", 2, |call| Ok(call.str(0)?.ends_with(call.str(1)?).into())),
    pure("startswith", 2, |call| Ok(call.str(0)?.starts_with(call.str(1)?).into())),
    pure("sprintf", 2, |call| sprintf::format(call.str(0)?, call.array(1)?).map(Value::from)),
    pure("internal.template_string", 1, template),
    pure("indexof", 2, |call| Ok(positions(call)?.next().map_or((-1_i64).into(), Value::from))),
    pure("indexof_n", 2, |call| Ok(value::array(positions(call)?))),
    pure("lower", 1, |call| Ok(call.str(0)?.chars().map(lower).collect::<String>().into())),
    pure("upper", 1, |call| Ok(call.str(0)?.chars().map(upper).collect::<String>().into())),
    pure("replace", 3, |call| Ok(replace(&call.bytes(0)?, &[(call.bytes(1)?, call.bytes(2)?)]))),
    pure("strings.replace_n", 2, |call| {
        let text = |value| value::as_str(value).map(bytes::of);
        let pairs = value::fields(call.object(0)?).map(|(old, new)| text(old).zip(text(new)));
        Ok(replace(&call.bytes(1)?, &pairs.collect::<Option<Vec<_>>>().or_undefined()?))
    }),
    pure("substring", 3, |call| {
        let (start, length) = (
            usize::try_from(call.int(1)?).or_undefined()?,
            usize::try_from(call.int(2)?).unwrap_or(usize::MAX),
        );
        Ok(call.str(0)?.chars().skip(start).take(length).collect::<String>().into())
    }),
];

/// Go changes case one character for one, whatever stands around it.
fn lower(c: char) -> char {
    c.to_lowercase().next().unwrap_or(c)
}

fn upper(c: char) -> char {
    let mut upper = c.to_uppercase();
    upper.next().filter(|_| upper.next().is_none()).unwrap_or(c)
}

/// Where the second argument starts in the first, counted in characters. Matches may overlap.
fn positions<'a>(call: &Call<'a>) -> Result<impl Iterator<Item = usize> + use<'a>, Stop> {
    let (text, wanted) =
        (call.str(0)?, Some(call.str(1)?).filter(|wanted| !wanted.is_empty()).or_undefined()?);
    let starts = text.char_indices().enumerate();
    Ok(starts
        .filter(move |(_, (offset, _))| text.split_at(*offset).1.starts_with(wanted))
        .map(|(position, _)| position))
}

/// At each place the first pair that matches is used. An empty one matches between all bytes.
fn replace(mut rest: &[u8], pairs: &[(Bytes<'_>, Bytes<'_>)]) -> Value {
    let mut out = Vec::with_capacity(rest.len());
    let mut matched_empty = false;
    loop {
        let mut usable = pairs.iter().filter(|(old, _)| !(matched_empty && old.is_empty()));
        let found = usable.find_map(|(old, new)| Some((rest.strip_prefix(&**old)?, new)));
        matched_empty = found.is_some_and(|(after, _)| after.len() == rest.len());
        let Some((after, written)) = found
            .map(|(after, new)| (after, &**new))
            .or_else(|| rest.split_at_checked(1).map(|(byte, after)| (after, byte)))
        else {
            return bytes::to_text(&out);
        };
        out.extend(written);
        rest = after;
    }
}

fn concat(call: &mut Call<'_>) -> Outcome {
    let parts: Option<Vec<&str>> = call.members(1)?.into_iter().map(value::as_str).collect();
    Ok(parts.or_undefined()?.join(call.str(0)?).into())
}

/// Each computed part is the set of its values.
fn template(call: &mut Call<'_>) -> Outcome {
    let parts = call.array(0)?.iter().map(|part| match part {
        Value::Set(values) if values.len() > 1 => {
            Err(Stop::Refused("a part of the template has several values; pick one first"))
        }
        Value::Set(values) => Ok(value::plain_text(values.first().unwrap_or(&Value::Undefined))),
        text => Ok(value::plain_text(text)),
    });
    parts.collect::<Result<String, Stop>>().map(Value::from)
}
