//! Reads the values of an `acl` label from a consumer's label text or from a token's claim.

use crate::base::format::json;
use crate::gateway::chain::User;
use crate::gateway::expression::Pattern;
use crate::gateway::platform::{Claims, Platform, Userinfo};
use crate::model::refusal::Refusal;
use crate::token::Identity;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use serde_json_path::JsonPath;

const UNREADABLE: &str = "it is not an array of texts, nor values between commas; for a claim, see `external_user_label_field` and its `_parser`";
const TOO_COSTLY: &str = "the separator takes too long on it; simplify that pattern";
const ELSEWHERE: &str = "the provider left it out for its size (`_claim_names` or `hasgroups`); have it send fewer groups, or use roles";
const LOST: &str = "the login was not granted the scope of that name, or a refresh came without the claim; log in again";

/// The values that a caller has for one label.
#[derive(Default)]
pub struct Values {
    pub known: Vec<String>,
    /// Set if `known` may be incomplete, with the reason.
    pub gap: Option<String>,
}

impl Values {
    fn unknown(why: impl Into<String>) -> Self {
        Self { known: Vec::new(), gap: Some(why.into()) }
    }

    fn listed<'a>(texts: impl IntoIterator<Item = &'a str>) -> Self {
        let texts = texts.into_iter().map(str::trim).filter(|text| !text.is_empty());
        Self { known: texts.map(str::to_owned).collect(), gap: None }
    }

    /// Parses an array, or comma-separated values.
    pub fn in_text(text: &str) -> Self {
        if text.trim_start().starts_with('[') {
            Self::in_array(text)
        } else {
            Self::listed(text.split(','))
        }
    }

    /// Parses a JSON array, or `[a, b]`, which is how many programs print a list.
    fn in_array(text: &str) -> Self {
        if let Ok(Value::Array(items)) = json::parse(text) {
            return items.iter().map(Self::of_item).collect();
        }
        let inner = text.trim().strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let items =
            inner.and_then(|inner| inner.split(',').map(unquoted).collect::<Option<Vec<_>>>());
        items.map_or_else(|| Self::unknown(UNREADABLE), Self::listed)
    }

    fn of_item(item: &Value) -> Self {
        match item {
            Value::Array(_) | Value::Object(_) => Self::unknown(UNREADABLE),
            Value::Null => Self::default(),
            _ => Self { known: vec![json::plain_text(item)], gap: None },
        }
    }
}

/// Strips an item's quotes. `None` if stray quotes or brackets make its end ambiguous.
fn unquoted(item: &str) -> Option<&str> {
    let (item, quotes) = (item.trim(), ['"', '\'']);
    let inner = quotes.into_iter().find_map(|quote| item.strip_prefix(quote)?.strip_suffix(quote));
    Some(inner.unwrap_or(item)).filter(|text| !text.contains(['"', '\'', '[', ']', '{', '}']))
}

impl FromIterator<Self> for Values {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        parts.into_iter().fold(Self::default(), |mut all, part| {
            all.known.extend(part.known);
            Self { gap: all.gap.or(part.gap), ..all }
        })
    }
}

#[derive(Clone, Copy, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum Parser {
    SegmentedText,
    Json,
    Table,
}

/// The claim that supplies a label, and how to parse it.
#[derive(Default)]
pub struct LabelClaim {
    pub field: String,
    pub path: Option<JsonPath>,
    pub parser: Option<Parser>,
    pub separator: Option<Pattern>,
    /// Whether the values count as incomplete when the provider refuses userinfo.
    pub requires_userinfo: bool,
}

/// Returns the names of the claims that the provider says it omitted (OpenID Connect Core, 5.6.2),
/// and removes those markers. Entra omits long group lists, and may signal it with `hasgroups`.
fn take_left_out(claims: &mut Claims) -> Vec<String> {
    claims.remove("_claim_sources");
    let named = claims.remove("_claim_names");
    let named = named.iter().filter_map(Value::as_object).flat_map(|names| names.keys().cloned());
    let has_groups = claims.get("hasgroups").is_some_and(|flag| json::plain_text(flag) == "true");
    let is_given = |claim: &Value| !claim.is_null() && claim.as_array() != Some(&Vec::new());
    named
        .chain(has_groups.then(|| "groups".to_owned()))
        .filter(|name| !claims.get(name).is_some_and(is_given))
        .collect()
}

impl LabelClaim {
    pub fn named(name: &str, requires_userinfo: bool) -> Self {
        Self { field: name.to_owned(), requires_userinfo, ..Self::default() }
    }

    fn find<'a>(&self, claims: &'a Value) -> Vec<&'a Value> {
        let by_path =
            || self.path.as_ref().map(|path| path.query(claims).all()).unwrap_or_default();
        let mut found = claims.get(&self.field).map_or_else(by_path, |claim| vec![claim]);
        found.retain(|claim| !claim.is_null());
        found
    }

    /// Whether `field` is a path that can match several claims, so that one match may not be all.
    fn pools_claims(&self) -> bool {
        self.path.is_some() && (self.field.contains("..") || self.field.contains(['*', '?', ',']))
    }

    /// Whether `field` is one of the claims in `names`, or is nested in one.
    fn is_among(&self, names: &[String]) -> bool {
        let mut steps = self.field.split(['$', '.', '[', ']', '\'', '"']);
        let first = steps.find(|step| !step.is_empty());
        let probe: Value = names.iter().map(|name| (name.clone(), [true])).collect();
        names.iter().any(|name| Some(&**name) == first) || !self.find(&probe).is_empty()
    }

    fn parse(&self, claim: &Value) -> Values {
        match (claim, self.parser, &self.separator) {
            (Value::Array(items), ..) => items.iter().map(Values::of_item).collect(),
            (Value::String(text), ..) if text.is_empty() => Values::default(),
            (Value::String(text), Some(Parser::SegmentedText), Some(separator)) => {
                separator.split(text).map_or_else(|| Values::unknown(TOO_COSTLY), Values::listed)
            }
            (Value::String(text), Some(Parser::Json), _) => Values::in_array(text),
            (Value::String(text), None, _) => Values::in_text(text),
            (Value::String(_), ..) => Values::unknown(UNREADABLE),
            _ => Values::of_item(claim),
        }
    }

    /// The values of `field` in `claims`. `None` if it is neither present nor marked as omitted.
    pub fn read(&self, mut claims: Claims) -> Option<Values> {
        let is_left_out = self.is_among(&take_left_out(&mut claims));
        let claims = claims.into();
        let found = self.find(&claims).into_iter().map(|claim| self.parse(claim));
        let parts: Vec<_> = found.chain(is_left_out.then(|| Values::unknown(ELSEWHERE))).collect();
        (!parts.is_empty()).then(|| parts.into_iter().collect())
    }

    /// Like `read`, on the claims of an identity.
    pub fn of_identity(&self, identity: &Identity) -> Option<Values> {
        match serde_json::to_value(&identity.claims) {
            Ok(Value::Object(claims)) => self.read(claims),
            _ => Some(Values::unknown(UNREADABLE)),
        }
    }

    /// Reads the values from the user's claims, falling back to the provider's userinfo.
    pub async fn of_user(&self, user: &User, platform: &dyn Platform) -> Result<Values, Refusal> {
        if self.pools_claims() {
            user.identity.require_userinfo("`acl`").map_err(Refusal::into_custom)?;
        }
        if let Some(values) = self.of_identity(&user.identity) {
            return Ok(values);
        }
        let withheld = |why: &str| {
            self.requires_userinfo.then(|| Values::unknown(format!(
                "the token lacks it, and {why}; have the provider put it in the token, or set `require_userinfo: false` to take it as empty"
            )))
        };
        user.identity.require_userinfo("`acl`").map_err(Refusal::into_custom)?;
        let more = match user.userinfo(platform).await? {
            Userinfo::Given(claims) => self.read((*claims).clone()),
            Userinfo::Refused(why) => withheld(&why),
            Userinfo::OfAnotherUser => withheld("the provider's userinfo has another `sub`"),
            Userinfo::NotOffered => None,
        };
        let lost = || self.is_among(&user.lost_claims).then(|| Values::unknown(LOST));
        Ok(more.or_else(lost).unwrap_or_default())
    }
}
