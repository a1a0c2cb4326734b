//! `ip-restriction`: allows or denies by the client's IP address.

#[cfg(test)]
mod tests;

use crate::base::format::setting_types::{OneOrMany, Text, present};
use crate::gateway::chain::{Exchange, Load, LoadContext, Plugin, Stage, Stop};
use crate::gateway::expression::Addresses;
use crate::model::refusal::{Reason, Refusal};
use http::StatusCode;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    #[serde(deserialize_with = "present")]
    whitelist: Option<OneOrMany<Text<IpNet>>>,
    #[serde(deserialize_with = "present")]
    blacklist: Option<OneOrMany<Text<IpNet>>>,
    response_code: Option<Text<StatusCode>>,
    message: Option<String>,
}

pub struct IpRestriction {
    listed: Addresses,
    admits_listed: bool,
    status: StatusCode,
    message: String,
}

impl Load for IpRestriction {
    const NAME: &str = "ip-restriction";
    const STAGES: &[Stage] = &[Stage::Screen];
    const ALLOWED_IN_VARIABLES_API: bool = true;
    const PRIORITY: i64 = 3000;

    type Settings = Settings;

    fn load(settings: Settings, loading: &mut LoadContext<'_>) -> Option<Self> {
        let admits_listed = settings.whitelist.is_some();
        let status = settings.response_code.map_or(StatusCode::FORBIDDEN, |status| status.0);
        let Some(listed) = settings.whitelist.xor(settings.blacklist) else {
            return loading.fail(
                "blacklist",
                "`ip-restriction` needs `whitelist` or `blacklist`",
                "give one of the two",
            );
        };
        if ![StatusCode::FORBIDDEN, StatusCode::NOT_FOUND].contains(&status) {
            return loading.fail("response_code", "`response_code` is not valid", "use 403 or 404");
        }
        let message =
            settings.message.unwrap_or_else(|| "Your IP address is not allowed".to_owned());
        Some(Self { listed: listed.into(), admits_listed, status, message })
    }
}

#[async_trait::async_trait]
impl Plugin for IpRestriction {
    async fn run(&self, _: Stage, exchange: &mut Exchange<'_>) -> Result<(), Stop> {
        let detail = match exchange.http()?.remote_addr {
            Some(address) if self.listed.contains(address) == self.admits_listed => return Ok(()),
            Some(address) if self.admits_listed => {
                format!("ip-restriction: {address} is not on `whitelist`")
            }
            Some(address) => format!("ip-restriction: {address} is on `blacklist`"),
            None => {
                "ip-restriction: the client has no IP address; see `authz.trusted_hops`".to_owned()
            }
        };
        Err(Refusal::custom(self.status, Reason::AddressDenied, detail)
            .json("message", &self.message)
            .into())
    }

    fn refuses_unknown_callers(&self) -> bool {
        self.admits_listed
    }
}
