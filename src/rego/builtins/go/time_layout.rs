//! Formats and parses times with Go's layouts, such as `Mon Jan 2 15:04:05 MST 2006`.

use chrono::{DateTime, Datelike, Month, NaiveDate, Offset, Timelike};
use chrono_tz::Tz;

pub const RFC3339: &str = "2006-01-02T15:04:05Z07:00";
pub const RFC3339_NANO: &str = "2006-01-02T15:04:05.999999999Z07:00";

const DAYS: [&str; 7] =
    ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];

/// The layout fields. Each comes before any field that is its prefix, so the longest matches.
const FIELDS: [&str; 33] = [
    "January",
    "Jan",
    "Monday",
    "Mon",
    "MST",
    "2006",
    "002",
    "01",
    "02",
    "03",
    "04",
    "05",
    "06",
    "15",
    "1",
    "2",
    "__2",
    "_2",
    "3",
    "4",
    "5",
    "PM",
    "pm",
    "-07:00:00",
    "-070000",
    "-07:00",
    "-0700",
    "-07",
    "Z07:00:00",
    "Z070000",
    "Z07:00",
    "Z0700",
    "Z07",
];

pub fn named(layout: &str) -> &str {
    match layout {
        "ANSIC" => "Mon Jan _2 15:04:05 2006",
        "UnixDate" => "Mon Jan _2 15:04:05 MST 2006",
        "RubyDate" => "Mon Jan 02 15:04:05 -0700 2006",
        "RFC822" => "02 Jan 06 15:04 MST",
        "RFC822Z" => "02 Jan 06 15:04 -0700",
        "RFC850" => "Monday, 02-Jan-06 15:04:05 MST",
        "RFC1123" => "Mon, 02 Jan 2006 15:04:05 MST",
        "RFC1123Z" => "Mon, 02 Jan 2006 15:04:05 -0700",
        "RFC3339" => RFC3339,
        "RFC3339Nano" => RFC3339_NANO,
        other => other,
    }
}

#[derive(Clone, Copy)]
enum Piece<'a> {
    Field(&'static str),
    /// `.000` or `.999`, with its separator.
    Fraction(&'a str),
    Literal(char),
}

fn pieces(mut layout: &str) -> Vec<Piece<'_>> {
    let mut pieces = Vec::new();
    while let Some(first) = layout.chars().next() {
        let is_field = |field: &&str| match layout.strip_prefix(field) {
            Some(after) if matches!(*field, "Jan" | "Mon") => {
                !after.starts_with(|c: char| c.is_ascii_lowercase())
            }
            Some(after) => !(*field == "_2" && after.starts_with("006")),
            None => false,
        };
        let digits =
            layout.strip_prefix(['.', ',']).map_or("", |after| split_digits(after, usize::MAX).0);
        let is_fraction = !digits.is_empty()
            && ['0', '9'].iter().any(|digit| digits.trim_matches(*digit).is_empty());
        let (piece, length) = match FIELDS.into_iter().find(is_field) {
            Some(field) => (Piece::Field(field), field.len()),
            None if is_fraction => {
                (Piece::Fraction(layout.split_at(digits.len() + 1).0), digits.len() + 1)
            }
            None => (Piece::Literal(first), first.len_utf8()),
        };
        pieces.push(piece);
        layout = layout.split_at(length).1;
    }
    pieces
}

fn split_digits(text: &str, most: usize) -> (&str, &str) {
    text.split_at(text.bytes().take(most).take_while(u8::is_ascii_digit).count())
}

pub fn format(layout: &str, time: &DateTime<Tz>) -> String {
    let (afternoon, hour12) = time.hour12();
    let write = |piece| match piece {
        Piece::Literal(c) => c.to_string(),
        Piece::Fraction(shape) => {
            let all =
                shape.chars().take(1).collect::<String>() + &format!("{:09}", time.nanosecond());
            let cut = all.get(..shape.len()).unwrap_or(&all);
            if shape.ends_with('9') {
                cut.trim_end_matches('0').trim_end_matches(['.', ','])
            } else {
                cut
            }
            .to_owned()
        }
        Piece::Field(field) => match field {
            "January" => time.format("%B").to_string(),
            "Jan" => time.format("%b").to_string(),
            "Monday" => time.format("%A").to_string(),
            "Mon" => time.format("%a").to_string(),
            "MST" => time.offset().to_string(),
            "2006" => format!("{:04}", time.year()),
            "06" => format!("{:02}", time.year() % 100),
            "002" => format!("{:03}", time.ordinal()),
            "__2" => format!("{:3}", time.ordinal()),
            "_2" => format!("{:2}", time.day()),
            "15" => format!("{:02}", time.hour()),
            "1" | "01" => format!("{:01$}", time.month(), field.len()),
            "2" | "02" => format!("{:01$}", time.day(), field.len()),
            "3" | "03" => format!("{hour12:00$}", field.len()),
            "4" | "04" => format!("{:01$}", time.minute(), field.len()),
            "5" | "05" => format!("{:01$}", time.second(), field.len()),
            "PM" => if afternoon { "PM" } else { "AM" }.to_owned(),
            "pm" => if afternoon { "pm" } else { "am" }.to_owned(),
            zone => format_offset(zone, time.offset().fix().local_minus_utc()),
        },
    };
    pieces(layout).into_iter().map(write).collect()
}

/// The number of two-digit parts in a zone offset field, and their separator.
fn offset_shape(field: &str) -> (usize, &'static str) {
    (
        field.bytes().filter(u8::is_ascii_digit).count() / 2,
        if field.contains(':') { ":" } else { "" },
    )
}

fn format_offset(field: &str, seconds: i32) -> String {
    if seconds == 0 && field.starts_with('Z') {
        return "Z".to_owned();
    }
    let ((count, separator), size) = (offset_shape(field), seconds.abs());
    let parts: Vec<String> = [size / 3600, size / 60 % 60, size % 60]
        .iter()
        .take(count)
        .map(|part| format!("{part:02}"))
        .collect();
    format!("{}{}", if seconds <= -60 { '-' } else { '+' }, parts.join(separator))
}

#[derive(Default)]
struct Reader<'a> {
    rest: &'a str,
    year: u32,
    month: Option<u32>,
    day: Option<u32>,
    ordinal: Option<u32>,
    hour: u32,
    minute: u32,
    second: u32,
    nanosecond: u32,
    afternoon: Option<bool>,
    offset: i64,
}

/// Parses `text` by `layout`, into nanoseconds since the Unix epoch.
pub fn parse(layout: &str, text: &str) -> Option<i64> {
    let mut reader = Reader { rest: text, ..Reader::default() };
    let mut pieces = pieces(layout).into_iter().peekable();
    while let Some(piece) = pieces.next() {
        match piece {
            Piece::Literal(' ') => {
                (reader.rest.is_empty() || reader.rest.starts_with(' ')).then_some(())?;
                reader.rest = reader.rest.trim_start_matches(' ');
                while pieces.next_if(|next| matches!(next, Piece::Literal(' '))).is_some() {}
            }
            Piece::Literal(c) => reader.rest = reader.rest.strip_prefix(c)?,
            Piece::Fraction(shape) if shape.ends_with('0') => reader
                .fraction(shape.len() - 1)
                .filter(|read| *read == shape.len() - 1)
                .map(drop)?,
            Piece::Fraction(_) => drop(reader.fraction(usize::MAX)),
            Piece::Field(field) => {
                reader.field(field)?;
                // Seconds may have a fraction that the layout does not show.
                if matches!(field, "5" | "05") && !matches!(pieces.peek(), Some(Piece::Fraction(_)))
                {
                    reader.fraction(usize::MAX);
                }
            }
        }
    }
    reader.finish()
}

impl Reader<'_> {
    fn number(&mut self, least: usize, most: usize) -> Option<u32> {
        let (digits, rest) = split_digits(self.rest, most);
        self.rest = rest;
        digits.parse().ok().filter(|_| digits.len() >= least)
    }

    /// Reads fractional seconds, and returns the number of digits read.
    fn fraction(&mut self, most: usize) -> Option<usize> {
        let (digits, rest) = split_digits(self.rest.strip_prefix(['.', ','])?, most);
        self.nanosecond = format!("{digits:0<9.9}").parse().ok().filter(|_| !digits.is_empty())?;
        self.rest = rest;
        Some(digits.len())
    }

    fn name(&mut self, names: impl IntoIterator<Item = &'static str>, short: bool) -> Option<u32> {
        (1..).zip(names).find_map(|(number, name)| {
            let name = name.get(..3).filter(|_| short).unwrap_or(name);
            let (found, rest) = self.rest.split_at_checked(name.len())?;
            found.eq_ignore_ascii_case(name).then(|| (self.rest = rest, number).1)
        })
    }

    fn field(&mut self, field: &str) -> Option<()> {
        let least = if field.starts_with('0') { field.len() } else { 1 };
        for _ in field.matches('_') {
            self.rest = self.rest.strip_prefix(' ').unwrap_or(self.rest);
        }
        match field {
            "January" | "Jan" => {
                let months = (1..=12).flat_map(Month::try_from).map(|month| month.name());
                self.month = Some(self.name(months, field == "Jan")?)
            }
            "Monday" | "Mon" => drop(self.name(DAYS, field == "Mon")?),
            "2006" => self.year = self.number(4, 4)?,
            "06" => {
                self.year =
                    self.number(2, 2).map(|year| year + if year >= 69 { 1900 } else { 2000 })?
            }
            "002" | "__2" => self.ordinal = Some(self.number(least, 3)?),
            "1" | "01" => self.month = Some(self.number(least, 2)?),
            "2" | "02" | "_2" => self.day = Some(self.number(least, 2)?),
            "15" => self.hour = self.number(1, 2)?,
            "3" | "03" => self.hour = self.number(least, 2).filter(|hour| *hour <= 12)?,
            "4" | "04" => self.minute = self.number(least, 2)?,
            "5" | "05" => self.second = self.number(least, 2).filter(|second| *second < 60)?,
            "PM" | "pm" => {
                let (word, rest) = self.rest.split_at_checked(2)?;
                (word == field || word == field.replace('P', "A").replace('p', "a"))
                    .then_some(())?;
                (self.afternoon, self.rest) = (Some(word == field), rest);
            }
            // A zone abbreviation is ambiguous, so Go treats it as UTC.
            "MST" => {
                let (name, rest) = self
                    .rest
                    .split_at(self.rest.bytes().take_while(u8::is_ascii_uppercase).count());
                (name.len() == 3
                    || ((4..=5).contains(&name.len()) && name.ends_with('T'))
                    || name == "WITA")
                    .then_some(())?;
                self.rest = rest;
            }
            zone => self.offset(zone)?,
        }
        Some(())
    }

    fn offset(&mut self, field: &str) -> Option<()> {
        if let Some(rest) = self.rest.strip_prefix('Z').filter(|_| field.starts_with('Z')) {
            self.rest = rest;
            return Some(());
        }
        let sign = if self.rest.starts_with('-') { -1 } else { 1 };
        self.rest = self.rest.strip_prefix(['+', '-'])?;
        let (count, separator) = offset_shape(field);
        for (seconds, most) in [(3600, 24), (60, 60), (1, 60)].into_iter().take(count) {
            self.rest = self.rest.strip_prefix(if seconds == 3600 { "" } else { separator })?;
            self.offset +=
                sign * seconds * i64::from(self.number(2, 2).filter(|part| *part <= most)?);
        }
        Some(())
    }

    fn finish(self) -> Option<i64> {
        let year = i32::try_from(self.year).ok().filter(|_| self.rest.is_empty())?;
        let date = match self.ordinal {
            None => NaiveDate::from_ymd_opt(year, self.month.unwrap_or(1), self.day.unwrap_or(1))?,
            Some(ordinal) => NaiveDate::from_yo_opt(year, ordinal).filter(|date| {
                self.month.is_none_or(|month| month == date.month())
                    && self.day.is_none_or(|day| day == date.day())
            })?,
        };
        let hour = match self.afternoon {
            Some(true) if self.hour < 12 => self.hour + 12,
            Some(false) if self.hour == 12 => 0,
            _ => self.hour,
        };
        let local = date.and_hms_nano_opt(hour, self.minute, self.second, self.nanosecond)?;
        local.and_utc().timestamp_nanos_opt()?.checked_sub(self.offset * 1_000_000_000)
    }
}
