//! `request-id`: gives the upstream and the client an id for the request.

use crate::base::format::setting_types::{FromText, Text};
use crate::base::format::time::since_1970;
use crate::base::secret::Secret;
use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, Stage, Stop, WithoutEnvoy};
use crate::model::request::{RequestId, managed};
use crate::policy::variables::Header;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;
use std::time::SystemTime;

const USUAL_HEADER: &str = "x-request-id";
const BASE62: &str = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
const NANOID_LENGTH: usize = 21;
const KSUID_LENGTH: usize = 27;
/// A KSUID counts seconds from this Unix time.
const KSUID_EPOCH: u64 = 1_400_000_000;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    header_name: Option<Text<HeaderName>>,
    include_in_response: Option<bool>,
    algorithm: Algorithm,
    range_id: RangeSettings,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Algorithm {
    #[default]
    Uuid,
    Uuidv7,
    Nanoid,
    RangeId,
    Ksuid,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct RangeSettings {
    length: Option<usize>,
    char_set: Option<String>,
}

struct HeaderName(Arc<str>);

impl FromText for HeaderName {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        Header::named(text)?.0.map(Self).ok_or("write a header's name")
    }
}

pub struct RequestIds {
    header: Arc<str>,
    is_in_response: bool,
    algorithm: Algorithm,
    /// The characters and length of a `range_id`.
    range: (String, usize),
}

impl Load for RequestIds {
    const NAME: &str = "request-id";
    const STAGES: &[Stage] = &[Stage::Screen];
    const PRIORITY: i64 = 12015;
    const WITHOUT_ENVOY: WithoutEnvoy = WithoutEnvoy::Ignored;

    type Settings = Settings;

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let RangeSettings { length, char_set } = settings.range_id;
        let (characters, length) = (char_set.unwrap_or(BASE62.to_owned()), length.unwrap_or(16));
        if !(6..=128).contains(&length)
            || characters.len() < 6
            || !characters.bytes().all(|byte| byte.is_ascii_graphic())
        {
            let remedy = "give a `length` from 6 to 128, and 6 or more ASCII characters";
            return loading.fail("range_id", "`range_id` is not valid", remedy);
        }
        Some(Self {
            header: settings.header_name.map_or(USUAL_HEADER.into(), |name| name.0.0),
            is_in_response: settings.include_in_response.unwrap_or(true),
            algorithm: settings.algorithm,
            range: (characters, length),
        })
    }
}

fn random_text(characters: &str, length: usize) -> String {
    let pick = || fastrand::choice(characters.as_bytes()).map(|byte| char::from(*byte));
    std::iter::repeat_with(pick).take(length).flatten().collect()
}

/// Four bytes of time and sixteen random ones, in base 62.
fn ksuid(now: SystemTime) -> String {
    let seconds = since_1970(now).as_secs().saturating_sub(KSUID_EPOCH);
    let number = (num_bigint::BigUint::from(seconds) << 128_u8) + fastrand::u128(..);
    let digits = number.to_radix_be(62);
    let text = digits.iter().filter_map(|digit| BASE62.chars().nth((*digit).into()));
    format!("{:0>KSUID_LENGTH$}", text.collect::<String>())
}

impl RequestIds {
    fn generate(&self, exchange: &Exchange<'_>) -> String {
        match self.algorithm {
            // The log's id is a UUID too, so one id finds the request everywhere.
            Algorithm::Uuid => exchange.request.id.as_str().to_owned(),
            Algorithm::Uuidv7 => uuid::Uuid::now_v7().to_string(),
            Algorithm::Nanoid => random_text(&format!("{BASE62}-_"), NANOID_LENGTH),
            Algorithm::RangeId => random_text(&self.range.0, self.range.1),
            Algorithm::Ksuid => ksuid(exchange.platform.now()),
        }
    }
}

#[async_trait::async_trait]
impl Plugin for RequestIds {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let is_usual = &*self.header == USUAL_HEADER;
        let sent = if is_usual { managed::CLIENT_REQUEST_ID } else { &self.header };
        let earlier = exchange.upstream.set.iter().find(|(name, _)| *name == self.header);
        let given = earlier.map(|(_, id)| &**id.expose()).or(exchange.http()?.header(sent));
        let given = given.and_then(RequestId::adopt).map(|id| id.as_str().to_owned());
        let id = given.unwrap_or_else(|| self.generate(exchange));
        if self.is_in_response {
            exchange.record.set_reply_header(&self.header, &id);
        }
        exchange.upstream.set_header(self.header.clone(), Secret::new(id));
        Ok(())
    }
}
