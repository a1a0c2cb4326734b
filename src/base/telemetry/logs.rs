//! Logs: one JSON object a line, on standard error.

use super::output::StandardError;
use serde::Serialize;
use std::fmt::{self, Write};
use std::sync::atomic::{AtomicU8, Ordering};
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

/// Longer field values are truncated, since much of their text comes from callers.
const MAX_FIELD_CHARS: usize = 2048;
/// A field with this prefix holds JSON, which is written as it is.
const JSON_PREFIX: &str = "json.";

const LEVELS: [LevelFilter; 6] = [
    LevelFilter::OFF,
    LevelFilter::ERROR,
    LevelFilter::WARN,
    LevelFilter::INFO,
    LevelFilter::DEBUG,
    LevelFilter::TRACE,
];
static LEVEL: AtomicU8 = AtomicU8::new(3);

/// Parses a log level, accepting ezoidc's names.
pub fn parse_level(name: &str) -> Option<LevelFilter> {
    Some(match name.to_ascii_lowercase().as_str() {
        "trace" => LevelFilter::TRACE,
        "debug" => LevelFilter::DEBUG,
        "info" => LevelFilter::INFO,
        "warn" | "warning" => LevelFilter::WARN,
        "error" | "fatal" | "panic" => LevelFilter::ERROR,
        "disabled" | "off" => LevelFilter::OFF,
        _ => return None,
    })
}

pub fn set_level(level: LevelFilter) {
    let index = LEVELS.iter().take_while(|known| **known != level).count();
    LEVEL.store(u8::try_from(index).unwrap_or_default(), Ordering::Relaxed);
    tracing::callsite::rebuild_interest_cache();
}

/// Filters events by `is_shown`. As the outermost layer, it is asked once per call site, not per
/// event.
struct OwnEvents;

impl<S: Subscriber> Layer<S> for OwnEvents {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        if is_shown(metadata) { Interest::always() } else { Interest::never() }
    }

    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        is_shown(metadata)
    }

    /// Lets each of HTTP/2's many `trace` call sites be skipped with one comparison.
    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(level())
    }
}

fn level() -> LevelFilter {
    LEVELS.get(usize::from(LEVEL.load(Ordering::Relaxed))).copied().unwrap_or(LevelFilter::OFF)
}

/// Shows only our own events. Those of libraries quote headers and frames, which hold secrets.
fn is_shown(metadata: &Metadata<'_>) -> bool {
    metadata.target().starts_with("ezauthz") && *metadata.level() <= level()
}

/// Installs the logger. Afterwards, write to standard error only through [`StandardError`], and
/// flush that before the process exits.
pub fn init() -> std::io::Result<()> {
    super::output::start()?;
    let lines = tracing_subscriber::fmt::layer()
        .event_format(JsonLines)
        .with_writer(|| StandardError)
        .log_internal_errors(false);
    let subscriber = tracing_subscriber::registry().with(lines).with(OwnEvents);
    let _ = tracing::subscriber::set_global_default(subscriber);
    // Log only a panic's location. Its message may quote a secret.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!(location = panic.location().map(tracing::field::display), "panic");
    }));
    Ok(())
}

tokio::task_local! {
    static MUTED: ();
}

/// Runs `work` with its log events dropped. Tasks that it spawns still log.
pub async fn muted<T>(work: impl Future<Output = T>) -> T {
    MUTED.scope((), work).await
}

fn is_muted() -> bool {
    MUTED.try_with(|()| ()).is_ok()
}

/// Logs at a level that is known only at run time.
macro_rules! log_at {
    ($level:expr, $($rest:tt)+) => {
        match $level {
            tracing::Level::ERROR => tracing::error!($($rest)+),
            tracing::Level::WARN => tracing::warn!($($rest)+),
            tracing::Level::INFO => tracing::info!($($rest)+),
            tracing::Level::DEBUG => tracing::debug!($($rest)+),
            _ => tracing::trace!($($rest)+),
        }
    };
}
pub(crate) use log_at;

/// Formats a value as JSON, for a log field whose name starts with `json.`.
pub struct Json<T>(pub T);

impl<T: Serialize> fmt::Display for Json<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(&self.0).map_err(|_| fmt::Error)?)
    }
}

/// The first `most` characters of `text`.
pub fn clip(text: &str, most: usize) -> &str {
    if text.len() <= most {
        return text;
    }
    text.char_indices().nth(most).and_then(|(end, _)| text.get(..end)).unwrap_or(text)
}

struct JsonLines;

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static>
    FormatEvent<S, N> for JsonLines
{
    fn format_event(
        &self,
        _: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        // Drop logs from a replay: a candidate's output and failures did not really happen.
        if is_muted() {
            return Ok(());
        }
        out.write_str("{\"time\":\"")?;
        SystemTime.format_time(&mut out)?;
        let mut fields = Fields(String::new());
        event.record(&mut fields);
        writeln!(
            out,
            "\",\"level\":\"{}\"{}}}",
            event.metadata().level().as_str().to_ascii_lowercase(),
            fields.0
        )
    }
}

struct Fields(String);

impl Fields {
    fn write(&mut self, name: &str, json: impl fmt::Display) {
        let _ = write!(self.0, ",\"{name}\":{json}");
    }
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.write(field.name(), Json(clip(value, MAX_FIELD_CHARS)));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.write(field.name(), value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.write(field.name(), value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match field.name().strip_prefix(JSON_PREFIX) {
            Some(name) => self.write(name, format_args!("{value:?}")),
            None => self.record_str(field, &format!("{value:?}")),
        }
    }
}
