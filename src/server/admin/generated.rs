//! Generates the plugin secrets that an Admin API write leaves out.

use crate::gateway::plugins::PLUGINS;
use serde_json::Value;

/// The prefix that tells a generated secret from an operator's. It leaves the secret valid base64,
/// for `base64_secret`.
const MARK: &str = "generatedKey";

/// Adds a secret to each of an object's `plugins` that needs one.
///
/// A plugin whose other settings are unchanged from `earlier` keeps its generated secret, so that
/// applying the same object again ends no session. An operator's secret is never kept: leaving it
/// out is how they remove it.
pub fn complete(plugins: &mut Value, earlier: Option<&Value>, is_credential: bool) {
    for kind in PLUGINS.0 {
        let Some(settings) = plugins.get_mut(kind.name) else { continue };
        let sent = settings.clone();
        if let Some(fields) = settings.as_object_mut() {
            (kind.generate_secrets)(fields, is_credential);
        }
        if let Some(pointer) = added_text(&sent, settings) {
            keep_or_mark(settings, &pointer, earlier.and_then(|plugins| plugins.get(kind.name)));
        }
    }
}

/// The JSON pointer of a string in `after` that `before` lacks.
fn added_text(before: &Value, after: &Value) -> Option<String> {
    match after {
        Value::String(_) if before != after => Some(String::new()),
        Value::Object(fields) => fields.iter().find_map(|(name, field)| {
            let below = added_text(before.get(name).unwrap_or(&Value::Null), field)?;
            Some(format!("/{name}{below}"))
        }),
        _ => None,
    }
}

fn keep_or_mark(settings: &mut Value, pointer: &str, earlier: Option<&Value>) -> Option<()> {
    let made = format!("{MARK}{}", settings.pointer(pointer)?.as_str()?);
    let kept = earlier.and_then(|earlier| earlier.pointer(pointer)?.as_str());
    if let Some(kept) = kept.filter(|kept| kept.starts_with(MARK)) {
        *settings.pointer_mut(pointer)? = kept.into();
        if earlier == Some(settings) {
            return Some(());
        }
    }
    *settings.pointer_mut(pointer)? = made.into();
    Some(())
}
