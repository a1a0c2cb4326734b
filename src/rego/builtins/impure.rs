//! Impure builtins: `print`, the clock and randomness.

use super::call::{Builtin, Call, Class, Outcome, pure, varying};
use super::effects::Print;
use crate::rego::{Value, value};

/// How many lines one evaluation may print; later ones are dropped.
const MAX_PRINTS: usize = 1000;

pub const ALL: &[Builtin] = &[
    Builtin { class: Class::Print, ..pure("internal.print", 1, print) },
    varying("rand.intn", 2, Call::delegate),
    varying("time.now_ns", 0, |call| call.context.now()),
    varying("uuid.rfc4122", 1, Call::delegate),
    pure("trace", 1, |call| call.str(0).map(|_| true.into())),
];

/// The builtins whose result is random.
pub const RANDOM: [&str; 2] = ["rand.intn", "uuid.rfc4122"];

/// Implements `print`. Each argument arrives as the set of its values, and each combination prints
/// one line.
fn print(call: &mut Call<'_>) -> Outcome {
    let room = MAX_PRINTS.saturating_sub(call.context.effects.prints.len());
    let mut lines = vec![Vec::<String>::new()];
    let earlier: usize = call.context.effects.prints.iter().map(|print| print.text.len()).sum();
    for values in call.array(0)? {
        let mut texts: Vec<String> =
            value::items(values).take(room).map(value::plain_text).collect();
        if texts.is_empty() {
            texts.push(value::text(&Value::Undefined));
        }
        let size = |texts: &[String]| texts.iter().map(String::len).sum::<usize>();
        let so_far: usize = lines.iter().map(|line| size(line)).sum();
        call.context.budget.fits(earlier + so_far * texts.len() + size(&texts) * lines.len())?;
        let longer = lines.iter().flat_map(|line| {
            texts.iter().map(|text| [line.as_slice(), std::slice::from_ref(text)].concat())
        });
        lines = longer.take(room).collect();
    }
    let loc = call.loc;
    call.context
        .effects
        .prints
        .extend(lines.iter().take(room).map(|line| Print { loc, text: line.join(" ") }));
    Ok(true.into())
}
