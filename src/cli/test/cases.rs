//! `ezauthz test -c`: runs YAML test cases against a whole configuration, offline.

use super::expected::Expected;
use super::options::Options;
use super::verdict::{Verdict, exit_code, summary};
use crate::base::diagnostic::{Diagnostics, Location, suggest};
use crate::base::format::setting_types::{FromText, OneOrMany, Text};
use crate::base::format::text::go_duration;
use crate::base::format::yaml::Document;
use crate::cli::configuration::{ConfigFile, Configuration};
use crate::cli::explain::replies::{self, ReplySettings};
use crate::cli::explain::{Explanation, ProxiedRequest, Scenario, indent, instant};
use crate::cli::output::{BAD_CONFIGURATION, Format, OPA_FAILURE, say};
use crate::config::Environment;
use crate::gateway::platform::Offline;
use crate::model::decision::Decision;
use crate::secrets::mint::FUNCTIONS;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use std::collections::BTreeMap;
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

const MAX_REPEATS: usize = 1_000_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CaseFile {
    cases: Vec<CaseSettings>,
}

/// One case as written. The `IgnoredAny` fields are free-form JSON, read from the document instead.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(clippy::zero_sized_map_values, reason = "only their being maps is checked")]
struct CaseSettings {
    name: String,
    request: Option<RequestSettings>,
    #[serde(rename = "claims")]
    _claims: Option<BTreeMap<String, IgnoredAny>>,
    #[serde(rename = "params")]
    _params: Option<BTreeMap<String, IgnoredAny>>,
    #[serde(default)]
    names: OneOrMany<String>,
    #[serde(default)]
    values: BTreeMap<String, Option<String>>,
    #[serde(default)]
    replies: Vec<ReplySettings>,
    #[serde(default)]
    minted: BTreeMap<String, IgnoredAny>,
    consumer: Option<String>,
    #[serde(default)]
    secrets: BTreeMap<String, String>,
    now: Option<Text<SystemTime>>,
    after: Option<Text<Pause>>,
    repeat: Option<usize>,
    expect: Expected,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RequestSettings {
    method: Option<String>,
    url: Text<ProxiedRequest>,
    #[serde(default)]
    headers: BTreeMap<String, OneOrMany<String>>,
    #[serde(rename = "body")]
    _body: Option<IgnoredAny>,
    remote_addr: Option<Text<std::net::IpAddr>>,
    principal: Option<String>,
    #[serde(default)]
    own_proxy: bool,
    #[serde(default)]
    egress: bool,
    #[serde(default)]
    context_extensions: BTreeMap<String, String>,
}

impl FromText for SystemTime {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        instant(text)
    }
}

/// The simulated time between the previous case and this one.
struct Pause(Duration);

impl FromText for Pause {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        let nanoseconds = go_duration(text).or_else(|| go_duration(&format!("{text}s")));
        let time = nanoseconds.and_then(|time| time.try_into().ok()).map(Duration::from_nanos);
        time.map(Self).ok_or("write a time such as `0s`, `1m30s` or `31d`")
    }
}

impl FromText for ProxiedRequest {
    fn from_text(text: &str) -> Result<Self, &'static str> {
        Self::to(text)
    }
}

struct Case {
    name: String,
    location: Location,
    scenario: Scenario,
    platform: Offline,
    /// Mock values for secret references.
    secrets: BTreeMap<String, String>,
    /// If set, the case continues with the previous case's counters, this much later on its clock.
    after: Option<Duration>,
    repeat: usize,
    expected: Expected,
}

impl Case {
    fn new(
        settings: CaseSettings,
        document: &Document,
        at: &[&str],
        diagnostics: &mut Diagnostics,
    ) -> Self {
        let below = |keys: &[&'static str]| [at, keys].concat();
        let object =
            |key| document.json_at(&below(&[key])).and_then(|json| json.as_object().cloned());
        let mut scenario = Scenario {
            claims: object("claims"),
            params: object("params"),
            names: settings.names.0,
            ..Scenario::default()
        };
        if let Some(request) = settings.request {
            let lines = request.headers.into_iter().flat_map(|(name, values)| {
                values.0.into_iter().map(move |value| (name.clone(), value))
            });
            scenario.headers = lines.collect();
            let body =
                replies::body_at(document, &below(&["request", "body"]), &mut scenario.headers);
            let extensions = request.context_extensions.into_iter().collect();
            scenario.call = Some(ProxiedRequest {
                method: request.method,
                body,
                remote_addr: request.remote_addr.map(|address| address.0),
                principal: request.principal,
                is_own_proxy: request.own_proxy,
                is_egress: request.egress,
                extensions,
                ..request.url.0
            });
        }
        let location = |key| document.location(&below(&[key]));
        let functions = || FUNCTIONS.iter().map(|function| function.name);
        for name in settings.minted.keys().filter(|name| functions().all(|known| known != *name)) {
            let message = format!("`minted` has `{name}`, which is no minting function");
            diagnostics
                .push(location("minted").error(message, suggest(name, functions(), "remove it")));
        }
        if settings.after.is_some() && (settings.now.is_some() || at.last() == Some(&"0")) {
            diagnostics.push(
                location("after")
                    .error("`after` needs a case before it, and no `now`", "remove one of them"),
            );
        } else if settings.repeat.is_some_and(|times| !(1..=MAX_REPEATS).contains(&times)) {
            diagnostics
                .push(location("repeat").error("`repeat` is out of range", "give 1 to 1000000"));
        }
        let platform = Offline {
            replies: replies::from_list(settings.replies, document, at, diagnostics),
            minted: object("minted").unwrap_or_default(),
            values: settings.values,
            consumer: settings.consumer,
            ..Offline::at(settings.now.map_or_else(SystemTime::now, |now| now.0))
        };
        Self {
            name: settings.name,
            location: document.location(at),
            scenario,
            platform,
            secrets: settings.secrets,
            after: settings.after.map(|pause| pause.0.0),
            repeat: settings.repeat.unwrap_or(1),
            expected: settings.expect,
        }
    }

    /// Runs the case `repeat` times, or until a mismatch. Returns the last decision and its
    /// differences from what is expected.
    async fn run(&self, snapshot: &crate::config::Snapshot) -> (Decision, Vec<String>) {
        snapshot.secrets.assume(self.secrets.clone());
        let mut number = 1;
        loop {
            let decision = self.scenario.clone().decide(snapshot, &self.platform).await;
            let mut differences =
                self.expected.differences(&decision, snapshot.router.secret_inputs());
            if self.repeat > 1 && !differences.is_empty() {
                differences.insert(0, format!("on request {number} of {}", self.repeat));
            }
            if number >= self.repeat || !differences.is_empty() {
                return (decision, differences);
            }
            number += 1;
        }
    }
}

fn read(path: &str, diagnostics: &mut Diagnostics) -> Vec<Case> {
    let whole = Location::new(path, 0);
    let remedy = "with `-c`, name YAML files of cases";
    let Some(document) = replies::read_document(Path::new(path), remedy, diagnostics) else {
        return Vec::new();
    };
    let Some(CaseFile { cases }) =
        document.decode(diagnostics).filter(|_| !diagnostics.has_errors())
    else {
        return Vec::new();
    };
    if cases.is_empty() {
        diagnostics.push(whole.error("the file has no cases", "list some under `cases`"));
    }
    let case = |(position, settings): (usize, _)| {
        Case::new(settings, &document, &["cases", &position.to_string()], diagnostics)
    };
    cases.into_iter().enumerate().map(case).collect()
}

pub async fn run(config: &Path, options: &Options) -> ExitCode {
    let configuration = Configuration {
        file: ConfigFile { config: config.to_owned() },
        stored: options.stored.clone(),
    };
    let Some(snapshot) = configuration.snapshot(Environment::explaining()) else {
        return BAD_CONFIGURATION.into();
    };
    let mut diagnostics = Diagnostics::default();
    let cases: Vec<Case> =
        options.paths.iter().flat_map(|path| read(path, &mut diagnostics)).collect();
    for case in &cases {
        let policy = snapshot.router.variable_policy();
        let known = || policy.variables().iter().map(|variable| &*variable.name);
        let is_known =
            |name: &str| known().any(|it| it == name) || policy.families().of(name).is_some();
        for name in case.platform.values.keys().filter(|name| !is_known(name)) {
            diagnostics.push(case.location.error(
                format!("`values` has `{name}`, which is no variable"),
                suggest(name, known(), "remove it"),
            ));
        }
    }
    if diagnostics.has_errors() {
        eprint!("{diagnostics}");
        return OPA_FAILURE.into();
    }
    let (mut verdicts, mut documents, mut earlier) = (Vec::new(), Vec::new(), None::<Offline>);
    for mut case in cases {
        if let Some((pause, earlier)) = case.after.zip(earlier) {
            (case.platform.now, case.platform.counters) = (earlier.now + pause, earlier.counters);
        }
        // A case that `--run` excludes still runs, since a later one may continue from it.
        let (decision, differences) = case.run(&snapshot).await;
        let (Case { name, location, platform, .. }, explanation) =
            (case, Explanation::new(&decision));
        earlier = Some(platform);
        if options.run.as_ref().is_some_and(|wanted| !wanted.is_match(&name)) {
            continue;
        }
        let verdict = Verdict::of(differences.is_empty());
        verdicts.push(verdict);
        if options.format == Format::Json {
            let location = json!({"file": &*location.file, "row": location.line});
            documents.push(json!({"location": location, "name": name, "fail": verdict.is_bad(), "differences": differences, "explanation": explanation}));
        } else if verdict.is_bad() {
            say!(
                "{location}: {name}: FAIL\n{}\n\n{}\n",
                indent(&differences.join("\n"), 2),
                indent(&explanation.to_string(), 2)
            );
        } else if options.verbose {
            say!("{location}: {name}: PASS");
        }
    }
    match options.format {
        Format::Json => say!("{:#}", json!(documents)),
        Format::Text => say!("{}", summary(&verdicts)),
    }
    exit_code(&verdicts)
}
