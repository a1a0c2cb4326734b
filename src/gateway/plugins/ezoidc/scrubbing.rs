//! Finds the secrets in the attached variables, so that the scrubber can keep them out of the
//! response.

use crate::base::format::credentials::without_scheme;
use crate::base::redact::MIN_SCRUBBED_BYTES;
use crate::base::secret::Secret;
use crate::gateway::chain::Exchange;
use crate::model::decision::RequestEdits;
use crate::model::scrubbing::{Injected, Place, decoded};
use crate::policy::variables::{Form, Resolved, Variable};

/// Call it once the variables are attached.
pub fn plan(resolved: &Resolved<'_>, exchange: &mut Exchange<'_>) {
    let RequestEdits { set, injected, .. } = &mut exchange.upstream;
    let header = |name: &str| set.iter().find(|it| *it.0 == *name).map(|it| &**it.1.expose());
    for (variable, released) in &resolved.released {
        let value = released.value.expose().trim_end_matches(['\r', '\n']);
        let is_scrubbed = variable.is_scrubbed() && released.redact != Some(false);
        let ingredients = &*resolved.ingredients;
        let mut add = |place: Place, text: Option<&str>| {
            // A global rule's `ezoidc` may have filled this place before.
            injected.retain(|earlier| earlier.place != place);
            if let Some(text) = text.filter(|_| is_scrubbed) {
                injected.extend(find(variable, &place, text, value, ingredients));
            }
        };
        match (&variable.form, &variable.header) {
            (Form::Query { name }, _) => add(Place::Parameter(name.clone()), Some(value)),
            // The chain signs at its end, and notes then what it has sent.
            (Form::AwsSigV4, _) | (_, None) => {}
            (_, Some(name)) => add(Place::Header(name.clone()), header(name)),
        }
    }
}

/// Where `value` and its secret parts are in `text`, which is the whole of `place`. An upstream may
/// echo only a part: what follows a scheme, a Basic password, or a key that a definition has read.
fn find(
    variable: &Variable,
    place: &Place,
    text: &str,
    value: &str,
    ingredients: &[Secret],
) -> Vec<Injected> {
    let mut found = Vec::new();
    let mut add = |is_encoded, text: &str, secret: &str| {
        let injected = Injected::find(&variable.name, place, is_encoded, text, secret);
        found.extend(injected.filter(|one| !found.contains(one)));
    };
    let parts = || ingredients.iter().map(|secret| secret.expose().trim()).chain([value.trim()]);
    parts().chain([without_scheme(value)]).for_each(|secret| add(false, text, secret));

    let is_basic = text.get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case("basic "));
    if (is_basic || !ingredients.is_empty())
        && let Some(plain) = decoded(text)
    {
        parts().for_each(|secret| add(true, &plain, secret));
        if let Some((user, password)) = plain.split_once(':').filter(|_| is_basic) {
            // Some APIs take the key as the user, with no password or a fixed one.
            let is_user_secret = variable.form == Form::Header
                && (password.len() < MIN_SCRUBBED_BYTES || password == "x-oauth-basic");
            add(true, &plain, if is_user_secret { user } else { password });
            if is_user_secret || password.len() >= MIN_SCRUBBED_BYTES {
                add(false, text, without_scheme(text));
            }
        }
    }
    found
}
