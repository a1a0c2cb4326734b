//! Selects decisions by their fields, for `tail`.

use super::kind::Kind;
use crate::audit::decision_log::summary::Summary;
use crate::base::diagnostic::suggest_one_of;
use crate::model::refusal::Reason;

const OUTCOMES: [&str; 4] = ["allow", "deny", "variables", "answer"];

type Test = fn(&Summary<'_>, &Pattern) -> bool;

const FIELDS: [(&str, Test); 12] = [
    ("outcome", |it, wanted| wanted.fits(Some(it.outcome))),
    ("status", |it, wanted| wanted.fits(Some(&it.status.to_string()))),
    ("reason", |it, wanted| wanted.fits(Some(it.reason))),
    ("api", |it, wanted| wanted.fits(Some(it.api))),
    ("route", |it, wanted| wanted.fits(it.route)),
    ("issuer", |it, wanted| wanted.fits(it.issuer)),
    ("subject", |it, wanted| wanted.fits(it.subject)),
    ("consumer", |it, wanted| wanted.fits(it.consumer)),
    ("method", |it, wanted| wanted.fits(it.method)),
    ("host", |it, wanted| wanted.fits(it.host)),
    ("path", |it, wanted| wanted.fits(it.path.as_deref())),
    ("variable", |it, wanted| {
        let read = it.read.iter().map(|(name, _)| name);
        it.delivered.iter().chain(read).any(|name| wanted.fits(Some(name)))
    }),
];

/// A text, or with a final `*` the start of one.
struct Pattern(String);

impl Pattern {
    fn fits(&self, text: Option<&str>) -> bool {
        text.is_some_and(|text| match self.0.strip_suffix('*') {
            Some(start) => text.starts_with(start),
            None => text == self.0,
        })
    }
}

/// A decision must pass every test.
#[derive(Default)]
pub struct Filter(Vec<(&'static str, Test, Pattern)>);

impl Filter {
    /// The error has the cause and the remedy.
    pub fn add(&mut self, field: &str, pattern: &str) -> Result<(), String> {
        let Some((field, test)) = FIELDS.into_iter().find(|(known, _)| *known == field) else {
            let remedy = suggest_one_of(field, &FIELDS.map(|(known, _)| known));
            return Err(format!("there is no filter `{field}`; {remedy}"));
        };
        let wanted = Pattern(match field {
            "method" => pattern.to_ascii_uppercase(),
            "status" if pattern.ends_with(['x', 'X']) => {
                format!("{}*", pattern.trim_end_matches(['x', 'X']))
            }
            _ => pattern.to_owned(),
        });
        // A filter that can match nothing would look like a lack of traffic.
        let known: &[&str] = match field {
            "outcome" => &OUTCOMES,
            "reason" => Reason::CODES,
            _ => &[],
        };
        if !known.is_empty() && !known.iter().any(|one| wanted.fits(Some(one))) {
            let similar: Vec<&str> =
                known.iter().copied().filter(|it| it.contains(pattern)).collect();
            let remedy = suggest_one_of(pattern, if similar.is_empty() { known } else { &similar });
            return Err(format!("there is no {field} `{pattern}`; {remedy}"));
        } else if field == "status" && !(100..600).any(|it: u16| wanted.fits(Some(&it.to_string())))
        {
            return Err(format!("there is no status `{pattern}`; write one such as 403 or 4xx"));
        }
        self.0.push((field, test, wanted));
        Ok(())
    }

    pub(super) fn fits(&self, summary: &Summary<'_>) -> bool {
        self.0.iter().all(|(_, test, pattern)| test(summary, pattern))
    }

    /// False if it is evident that no decision of this kind fits.
    pub(super) fn may_fit(&self, kind: Kind) -> bool {
        let is_denial = matches!(kind, Kind::DeniedByPolicy | Kind::Denied);
        let is_of_kind = |outcome: &str| match kind {
            _ if is_denial => outcome == "deny",
            _ => Kind::of(outcome, "") == kind,
        };
        self.0.iter().all(|(field, _, wanted)| match *field {
            "outcome" => OUTCOMES.iter().any(|it| wanted.fits(Some(it)) && is_of_kind(it)),
            "reason" => is_denial || wanted.fits(Some("allowed")),
            "variable" => !is_denial,
            _ => true,
        })
    }
}
