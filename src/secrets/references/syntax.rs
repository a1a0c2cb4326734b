//! How a reference is written, and how a malformed one is detected.
//!
//! A mistyped one would be used literally, and so become a key that anyone who reads the file knows.

use crate::base::diagnostic::Diagnostics;
use crate::base::format::text::strip_prefix_in_any_case as after;
use crate::base::format::yaml::Fragment;
use crate::base::redact::detect::may_name_a_secret;

pub(super) const ENV: &str = "$env://";
pub(super) const SECRET: &str = "$secret://";
/// Settings that are deny lists. There, an unresolved entry matches nothing, and so fails open.
const DENYING: [&str; 3] = ["blacklist", "block_rules", "deny_labels"];
const MAKE_IT_WHOLE: &str =
    "make it the whole value, or use `${{NAME}}` for an environment variable";

pub fn is_reference(text: &str) -> bool {
    after(text, ENV).or(after(text, SECRET)).is_some()
}

pub fn is_env(text: &str) -> bool {
    after(text, ENV).is_some()
}

fn starts_with_scheme(text: &str, end: &str) -> bool {
    ["env", "secret", "secrets"]
        .iter()
        .any(|name| after(text, name).is_some_and(|rest| rest.starts_with(end)))
}

/// Whether `text` starts like a mistyped reference, such as `$env:NAME` or `env://NAME`.
fn is_mistyped(text: &str) -> bool {
    let start = text.trim_start();
    let bare = start.trim_start_matches(['$', '{']);
    starts_with_scheme(bare, "://") || (start.starts_with('$') && starts_with_scheme(bare, ":"))
}

/// Whether `text` contains a reference anywhere.
pub fn contains_reference(text: &str) -> bool {
    text.split('$').skip(1).any(|rest| starts_with_scheme(rest.trim_start_matches('{'), "://"))
}

/// Whether `text` contains a shell-style `${NAME}`. Template variables start in lower case, and do
/// not count.
fn holds_shell_variable(text: &str) -> bool {
    let mut names = text.split("${").skip(1).filter_map(|rest| rest.split_once('}'));
    names.any(|(name, _)| {
        name.starts_with(|c: char| c.is_ascii_uppercase())
            && name.chars().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_')
    })
}

/// Whether `text` looks too much like a reference to be used as a literal secret.
pub fn resembles_reference(text: &str) -> bool {
    is_mistyped(text) || contains_reference(text) || text.contains("${")
}

/// Reports malformed references anywhere in the settings of a plugin, a credential or a Vault.
pub fn check(settings: &Fragment, diagnostics: &mut Diagnostics) {
    settings.children().for_each(|setting| check_setting(&setting, false, diagnostics));
}

/// `is_guard` says that the setting is inside a secret or a deny list, where checks are stricter.
fn check_setting(setting: &Fragment, is_guard: bool, diagnostics: &mut Diagnostics) {
    const INSIDE: &str = "a reference inside other text is not resolved";
    let is_guard =
        || is_guard || may_name_a_secret(setting.key()) || DENYING.contains(&setting.key());
    let Some(text) = setting.text() else {
        // Plugin names such as `key-auth` look secret, but that says nothing about their settings.
        let is_guard =
            is_guard() && !setting.key().ends_with("-auth") && setting.key() != "auth_plugins";
        return setting.children().for_each(|part| check_setting(&part, is_guard, diagnostics));
    };
    if is_reference(text) {
        return;
    }
    let location = setting.location();
    if is_mistyped(text) {
        diagnostics.push(location.error(
            "this is nearly a reference, and would be taken as the value itself",
            "write `$env://NAME` or `$secret://vault/ID/PATH/FIELD`, with nothing around it",
        ));
    } else if contains_reference(text) && is_guard() {
        diagnostics.push(
            location
                .error(format!("{INSIDE}, so the text itself would be the value"), MAKE_IT_WHOLE),
        );
    } else if contains_reference(text) {
        diagnostics.push(location.warning(INSIDE, MAKE_IT_WHOLE));
    } else if holds_shell_variable(text) && is_guard() {
        diagnostics.push(location.error(
            "`${NAME}` is not expanded, so the text itself would be the value",
            "write `${{NAME}}`, or `$env://NAME` as the whole value",
        ));
    }
}
