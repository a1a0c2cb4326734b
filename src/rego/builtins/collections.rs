//! Builtins for arrays, sets and objects.

use super::budget::VALUE_BYTES;
use super::call::{Builtin, Call, Class, OrUndefined, Outcome, Stop, pure};
use crate::rego::{Value, value};
use std::collections::BTreeSet;

pub const ALL: &[Builtin] = &[
    pure("internal.member_2", 2, |call| Ok(is_member(call.arg(0)?, call.arg(1)?).into())),
    pure("internal.member_3", 3, has_entry),
    pure("or", 2, |call| Ok(call.set(0)?.union(call.set(1)?).into_value())),
    pure("and", 2, |call| Ok(call.set(0)?.intersection(call.set(1)?).into_value())),
    pure("count", 1, count),
    pure("sort", 1, |call| Ok(value::array(in_order(call)?.into_iter().cloned()))),
    pure("min", 1, |call| in_order(call)?.first().copied().cloned().or_undefined()),
    pure("max", 1, |call| in_order(call)?.last().copied().cloned().or_undefined()),
    pure("array.concat", 2, |call| {
        let halves = [call.array(0)?, call.array(1)?];
        call.context.budget.fits(halves.iter().map(|half| half.len() * VALUE_BYTES).sum())?;
        Ok(halves.concat().into())
    }),
    pure("array.flatten", 1, flatten),
    pure("object.subset", 2, |call| match (call.arg(0)?, call.arg(1)?) {
        (Value::Object(_), Value::Object(_))
        | (Value::Set(_) | Value::Array(_), Value::Set(_))
        | (Value::Array(_), Value::Array(_)) => {
            Ok(is_subset(call.arg(0)?, call.arg(1)?, true).into())
        }
        _ => Err(Stop::Undefined),
    }),
    pure("graph.reachable_paths", 2, reachable_paths),
    Builtin { class: Class::Relation, ..pure("walk", 1, walk) },
];

pub fn is_member(wanted: &Value, collection: &Value) -> bool {
    match collection {
        Value::Set(members) => members.contains(wanted),
        Value::Array(items) => items.contains(wanted),
        Value::Object(fields) => fields.values().any(|value| value == wanted),
        _ => false,
    }
}

fn has_entry(call: &mut Call<'_>) -> Outcome {
    let collection = call.arg(2)?;
    Ok((!matches!(collection, Value::Set(_)) && collection[call.arg(0)?] == *call.arg(1)?).into())
}

fn count(call: &mut Call<'_>) -> Outcome {
    Ok(Value::from(match call.arg(0)? {
        Value::String(text) => text.chars().count(),
        Value::Array(items) => items.len(),
        Value::Set(members) => members.len(),
        Value::Object(fields) => fields.len(),
        _ => return Err(Stop::Undefined),
    }))
}

fn in_order<'a>(call: &Call<'a>) -> Result<Vec<&'a Value>, Stop> {
    let collection = call.arg(0)?;
    matches!(collection, Value::Array(_) | Value::Set(_))
        .then(|| value::sorted(collection))
        .or_undefined()
}

/// Implements `object.subset`. A set can be a subset of an array only at the top level.
fn is_subset(whole: &Value, part: &Value, is_top: bool) -> bool {
    match (whole, part) {
        (Value::Object(fields), Value::Object(_)) => value::fields(part)
            .all(|(key, inner)| fields.get(key).is_some_and(|held| is_subset(held, inner, false))),
        (Value::Set(whole), Value::Set(part)) => part.is_subset(whole),
        (Value::Array(whole), Value::Array(part)) => {
            part.is_empty()
                || whole.as_slice().windows(part.len()).any(|run| run == part.as_slice())
        }
        (Value::Array(whole), Value::Set(part)) if is_top => {
            !whole.is_empty() && part.iter().all(|member| whole.contains(member))
        }
        _ => whole == part,
    }
}

fn flatten(call: &mut Call<'_>) -> Outcome {
    let parts = call.array(0)?.iter().flat_map(|item| match item {
        Value::Array(inner) => inner.as_slice(),
        other => std::slice::from_ref(other),
    });
    call.context.budget.fits(parts.clone().count() * VALUE_BYTES)?;
    Ok(value::array(parts.cloned()))
}

/// Implements `graph.reachable_paths`. A path ends before a node that it has already visited, that
/// is not in the graph, or whose name is empty.
fn reachable_paths(call: &mut Call<'_>) -> Outcome {
    let (graph, roots) = (call.object(0)?, call.members(1)?);
    let edges = |node: &Value| value::get(graph, node.clone());
    let loops =
        |root: &&Value| edges(root).into_iter().flat_map(value::items).any(|to| to == *root);
    if roots.iter().any(loops) {
        let reason = "a start with an edge to itself is not supported; see docs/reference/rego.md";
        return Err(Stop::Unsupported(reason));
    }
    let (mut paths, mut bytes) = (BTreeSet::new(), 0);
    let (mut path, mut passed) = (Vec::<&Value>::new(), BTreeSet::new());
    let mut pending: Vec<(usize, &Value)> = roots.into_iter().map(|root| (0, root)).collect();
    while let Some((length, node)) = pending.pop() {
        call.context.check_progress(bytes)?;
        for left in path.drain(length..) {
            passed.remove(left);
        }
        let waiting = pending.len();
        match edges(node).filter(|_| value::as_str(node) != Some("") && !passed.contains(node)) {
            Some(next @ (Value::Array(_) | Value::Set(_) | Value::Null)) => {
                path.push(node);
                passed.insert(node);
                pending.extend(value::items(next).map(|next| (length + 1, next)));
            }
            Some(_) => return Err(Stop::Undefined),
            None => {}
        }
        if pending.len() == waiting && !path.is_empty() {
            bytes += path.len() * VALUE_BYTES;
            paths.insert(value::array(path.iter().copied().cloned()));
        }
    }
    Ok(paths.into())
}

/// Every `[path, value]` in a value, each parent before its children.
fn walk(call: &mut Call<'_>) -> Outcome {
    let mut found = Vec::new();
    let mut pending = vec![(Vec::new(), call.arg(0)?)];
    while let Some((path, current)) = pending.pop() {
        if found.len() % 4096 == 4095 {
            call.context.check_time()?;
        }
        let children = value::entries(current).into_iter().rev();
        pending.extend(children.map(|(key, child)| ([path.as_slice(), &[key]].concat(), child)));
        found.push(value::array([path.into(), current.clone()]));
    }
    Ok(found.into())
}
