//! Infers the types of scalars as OPA does: by YAML 1.1, where `no` is false and `010` is 8.

use serde_json::Value;

/// The value of an unquoted scalar. `None` if JSON cannot represent it, as with `.inf`.
pub fn plain_scalar(text: &str) -> Option<Value> {
    let is_any = |words: &str| {
        words.split(' ').any(|word| {
            let capital: String = word
                .chars()
                .enumerate()
                .map(|(at, c)| if at == 0 { c.to_ascii_uppercase() } else { c })
                .collect();
            text == word || text == capital || text == word.to_ascii_uppercase()
        })
    };
    if is_any("y yes on true") || is_any("n no off false") {
        return Some(is_any("y yes on true").into());
    } else if is_any("~ null") || text.is_empty() {
        return Some(Value::Null);
    } else if [".inf", ".nan"]
        .contains(&text.trim_start_matches(['+', '-']).to_ascii_lowercase().as_str())
    {
        return None;
    }
    let is_numeric = text.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c));
    Some(
        is_numeric.then(|| number(&text.replace('_', ""))).flatten().unwrap_or_else(|| text.into()),
    )
}

fn number(text: &str) -> Option<Value> {
    let size = text.strip_prefix(['+', '-']).unwrap_or(text).to_ascii_lowercase();
    let bases = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8), ("", 10)];
    let (digits, base) = bases.into_iter().find_map(|(prefix, base)| {
        Some((size.strip_prefix(prefix).filter(|rest| !rest.is_empty())?, base))
    })?;
    match u64::from_str_radix(digits, base).ok().filter(|_| !digits.starts_with('+')) {
        Some(whole) if text.starts_with('-') => 0_i64.checked_sub_unsigned(whole).map(Value::from),
        Some(whole) => Some(whole.into()),
        None => text.parse::<f64>().ok().filter(|number| number.is_finite()).map(Value::from),
    }
}
