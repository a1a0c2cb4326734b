//! Time and duration builtins, with Go's semantics.

use super::call::{Builtin, Call, OrUndefined, Outcome, Stop, pure};
use super::go::time_layout::{self, RFC3339, RFC3339_NANO};
use crate::base::format::text::go_duration;
use crate::rego::{Value, value};
use chrono::{DateTime, Datelike, NaiveDate, Offset, TimeDelta, TimeZone, Timelike};
use chrono_tz::Tz;

pub const ALL: &[Builtin] = &[
    pure("time.date", 1, |call| Ok(value::array(parts(&zoned(call.arg(0)?)?).into_iter().take(3)))),
    pure("time.clock", 1, |call| {
        Ok(value::array(parts(&zoned(call.arg(0)?)?).into_iter().skip(3)))
    }),
    pure("time.weekday", 1, |call| Ok(time_layout::format("Monday", &zoned(call.arg(0)?)?).into())),
    pure("time.format", 1, format),
    pure("time.add_date", 4, add_date),
    pure("time.diff", 2, diff),
    pure("time.parse_ns", 2, |call| parse(time_layout::named(call.str(0)?), call.str(1)?)),
    pure("time.parse_rfc3339_ns", 1, |call| parse(RFC3339, call.str(0)?)),
    pure("time.parse_duration_ns", 1, |call| {
        go_duration(call.str(0)?).map(Value::from).or_undefined()
    }),
];

fn parse(layout: &str, text: &str) -> Outcome {
    time_layout::parse(layout, text).map(Value::from).or_undefined()
}

/// Reads a time argument: nanoseconds, or `[nanoseconds, zone]`.
fn zoned(time: &Value) -> Result<DateTime<Tz>, Stop> {
    let mut parts = value::items(time).filter(|_| matches!(time, Value::Array(_)));
    let nanoseconds = parts.next().unwrap_or(time).as_i64().or_undefined()?;
    let zone = match parts.next().map_or(Some(""), value::as_str).or_undefined()? {
        "" => Tz::UTC,
        "Local" => {
            return Err(Stop::Unsupported(
                "the zone `Local` is not supported; name the zone, as docs/reference/rego.md says",
            ));
        }
        name => name.parse().or_undefined()?,
    };
    Ok(zone.timestamp_nanos(nanoseconds))
}

fn parts(time: &DateTime<Tz>) -> [i64; 6] {
    [
        time.year().into(),
        time.month().into(),
        time.day().into(),
        time.hour().into(),
        time.minute().into(),
        time.second().into(),
    ]
}

fn format(call: &mut Call<'_>) -> Outcome {
    let layout =
        value::items(call.arg(0)?).nth(2).map_or(Some(""), value::as_str).or_undefined()?;
    let layout = if layout.is_empty() { RFC3339_NANO } else { time_layout::named(layout) };
    Ok(time_layout::format(layout, &zoned(call.arg(0)?)?).into())
}

/// Implements `time.add_date`. A day past the end of its month overflows into the next.
fn add_date(call: &mut Call<'_>) -> Outcome {
    let (time, years, months, days) =
        (zoned(call.arg(0)?)?, call.int(1)?, call.int(2)?, call.int(3)?);
    let added = || {
        let months = years
            .checked_add(time.year().into())?
            .checked_mul(12)?
            .checked_add(months)?
            .checked_add(time.month0().into())?;
        let first = NaiveDate::from_ymd_opt(
            months.div_euclid(12).try_into().ok()?,
            u32::try_from(months.rem_euclid(12)).ok()? + 1,
            1,
        )?;
        let local = first
            .checked_add_signed(TimeDelta::try_days(days.checked_add(time.day0().into())?)?)?
            .and_time(time.time());
        // Resolve a local time that daylight saving skips or repeats as Go does.
        let offset_at = |utc| time.timezone().offset_from_utc_datetime(&utc).fix();
        local
            .checked_sub_offset(offset_at(local.checked_sub_offset(offset_at(local))?))?
            .and_utc()
            .timestamp_nanos_opt()
    };
    added().map(Value::from).or_undefined()
}

/// Implements `time.diff`: subtracts field by field, in the zone of the first time.
fn diff(call: &mut Call<'_>) -> Outcome {
    let one = zoned(call.arg(0)?)?;
    let other = zoned(call.arg(1)?)?.with_timezone(&one.timezone());
    let (earlier, later) = (one.min(other), one.max(other));
    let sizes = [0, 12, earlier.num_days_in_month().into(), 24, 60, 60];
    let mut borrowed = 0;
    let fields = parts(&later).into_iter().zip(parts(&earlier)).zip(sizes).rev().map(
        |((later, earlier), size)| {
            let difference = later - earlier - borrowed;
            borrowed = i64::from(difference < 0);
            difference + borrowed * size
        },
    );
    Ok(value::array(fields.collect::<Vec<_>>().into_iter().rev()))
}
