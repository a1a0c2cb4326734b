//! Formats tables, callers and times for the terminal. A caller's text is escaped here.

use crate::base::format::text::printable;
use crate::base::format::time::Timestamp;
use std::time::Duration;

/// Aligns `rows` in columns.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    /// One long cell should not push all other rows off the screen.
    const MAX_WIDTH: usize = 72;
    let rows: Vec<[String; N]> = rows.into_iter().map(|row| row.map(|it| printable(&it))).collect();
    let mut widths = [0; N];
    for (width, cell) in rows.iter().flat_map(|row| row.iter().enumerate()) {
        if let Some(width) = widths.get_mut(width) {
            *width = cell.chars().count().min(MAX_WIDTH).max(*width);
        }
    }
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// `SUBJECT (ISSUER)`, the consumer, or both. Empty if the caller is not known.
pub fn caller(issuer: Option<&str>, subject: Option<&str>, consumer: Option<&str>) -> String {
    let user = issuer.map(|issuer| format!("{} ({issuer})", subject.unwrap_or("no subject")));
    let consumer = consumer.map(|name| format!("consumer {name}"));
    user.into_iter().chain(consumer).collect::<Vec<_>>().join(", ")
}

/// Such as `3m 5s ago`: the two largest units.
pub fn ago(time: Timestamp) -> String {
    let elapsed = Duration::from_secs(time.0.elapsed().unwrap_or_default().as_secs());
    let text = humantime::format_duration(elapsed).to_string();
    format!("{} ago", text.split(' ').take(2).collect::<Vec<_>>().join(" "))
}
