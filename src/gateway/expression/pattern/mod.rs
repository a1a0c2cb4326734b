//! Regular expressions compatible with APISIX's PCRE: on bytes, with lookaround and backreferences.

mod backtrack;
mod scan;

use crate::model::refusal::{Reason, Refusal};
use crate::model::request::RegexBudget;
use backtrack::Guarded;
use fancy_regex::{BytesMode, Regex, RegexBuilder};
use scan::Scanner;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use tokio::runtime::{Handle, RuntimeFlavor};

/// Bounds the memory of a search. [`RegexBudget`] bounds the time.
const MAX_BACKTRACKS: usize = 1_000_000;
/// How many bytes a search may scan and still count as quick. Each read counts as the whole text.
const QUICK_BYTES: usize = 256 << 10;
/// The most reads of the text that a pattern without lookaround makes, at any length.
const PLAIN_READS: usize = 4;
/// Up to this length, no counted repeat such as `{0,200}` is expensive.
const SHORT_BYTES: usize = 1 << 10;
/// The time per byte of an ordinary search. It is not charged, or a few patterns on a large body
/// would use up the budget.
const FREE_TIME: Duration = Duration::from_nanos(10);
/// The worst-case time per byte of text and byte of pattern. Any more means that the thread was
/// descheduled, and is not charged.
const MOST_TIME: Duration = Duration::from_nanos(20);
/// The PCRE prefix that turns on Unicode characters, classes and letter case.
const UNICODE: &str = "(*UTF)(*UCP)";

#[derive(Clone)]
pub struct Pattern(Arc<Compiled>);

struct Compiled {
    regex: Regex,
    is_unicode: bool,
    /// The linear-time fallback, built on first use.
    scanner: OnceLock<Option<Scanner>>,
}

impl std::fmt::Debug for Pattern {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.regex.fmt(f)
    }
}

/// Rewrites PCRE syntax that fancy-regex reads differently, which could make a blocking rule miss.
/// To fancy-regex, `\<` starts a word, `\h` is a hex digit, and `&&` and `~~` are class operators.
fn respelt(pattern: &str) -> String {
    let (mut out, mut chars) = (String::new(), pattern.chars().peekable());
    while let Some(c) = chars.next() {
        match c {
            '\\' => match chars.next() {
                Some('<') => out += r"\x3c",
                Some('>') => out += r"\x3e",
                Some('h') => out += r"[\t\x20\xa0]",
                Some('H') => out += r"[^\t\x20\xa0]",
                Some('v') => out += r"[\n-\r\x85]",
                Some('V') => out += r"[^\n-\r\x85]",
                escaped => out.extend([c].into_iter().chain(escaped)),
            },
            '&' if chars.peek() == Some(&c) => out += r"\x26",
            '~' if chars.peek() == Some(&c) => out += r"\x7e",
            _ => out.push(c),
        }
    }
    out
}

impl Pattern {
    /// Compiles a pattern. The error tells the user how to fix it.
    pub fn new(text: &str, ignores_case: bool) -> Result<Self, String> {
        let (text, mode) = text
            .strip_prefix(UNICODE)
            .map_or((text, BytesMode::Ascii), |rest| (rest, BytesMode::Unicode));
        let text = format!("{}{}", if ignores_case { "(?i)" } else { "" }, respelt(text));
        let build = |mode| {
            RegexBuilder::new(&text).bytes_mode(mode).backtrack_limit(MAX_BACKTRACKS).build().ok()
        };
        let is_unicode = mode == BytesMode::Unicode;
        let compiled =
            |regex| Self(Arc::new(Compiled { regex, is_unicode, scanner: OnceLock::new() }));
        build(mode).map(compiled).ok_or_else(|| match build(BytesMode::Unicode) {
            Some(_) => format!(
                "a regular expression matches bytes, as in APISIX; for `\\p` or a class with characters beyond ASCII, start it with `{UNICODE}`"
            ),
            None => "correct the regular expression; escape a literal `(`, `[`, `*` or `\\` with `\\`"
                .to_owned(),
        })
    }

    /// Whether the pattern matches in `text`. A search that is too costly refuses the request,
    /// since "no match" would let it past a blocking rule.
    pub fn is_found_in(&self, text: &str, regex_budget: &RegexBudget) -> Result<bool, Refusal> {
        let search = |text: &str| {
            beside_other_requests(text, || self.search(text, regex_budget)).ok_or_else(too_costly)
        };
        // PCRE's `$` also matches before a line break at the end.
        Ok(search(text)? || text.strip_suffix('\n').map_or(Ok(false), search)?)
    }

    /// Tries fancy-regex first, which is usually fastest, unless a counted repeat may be slow.
    /// Falls back to the scanner, or to timed backtracking. `None` once `regex_budget` is used up.
    fn search(&self, text: &str, regex_budget: &RegexBudget) -> Option<bool> {
        let Compiled { regex, is_unicode, scanner } = &*self.0;
        let scanner = || scanner.get_or_init(|| Scanner::new(regex.as_str(), *is_unicode)).as_ref();
        let is_match = |text: &Guarded<'_>| regex.is_match(text);
        let has_slow_repeat = text.len() > SHORT_BYTES
            && regex.as_str().contains('{')
            && scanner().is_some_and(|it| it.copies.saturating_mul(text.len()) > QUICK_BYTES);
        let (mut reads, most) = (0, quick_reads(text).max(PLAIN_READS));
        let is_quick = || {
            reads += 1;
            reads <= most
        };
        let quick = || backtrack::run(text, is_quick, is_match);
        if !has_slow_repeat && let Some(is_found) = self.charged(text, regex_budget, quick)? {
            return Some(is_found);
        }
        match scanner() {
            Some(scanner) => scanner.is_found_in(text, regex_budget),
            None => backtrack::run(text, timed(text, regex_budget), is_match),
        }
    }

    /// Runs a search that cannot be interrupted, and charges its time afterwards. One that exceeds
    /// the budget still returns its result, but later searches fail.
    fn charged<T>(
        &self,
        text: &str,
        regex_budget: &RegexBudget,
        search: impl FnOnce() -> T,
    ) -> Option<T> {
        if text.len() <= SHORT_BYTES {
            return Some(search());
        }
        regex_budget.spend(0)?;
        let (began, outcome) = (Instant::now(), search());
        let times =
            |time: Duration, n: usize| time.saturating_mul(n.try_into().unwrap_or(u32::MAX));
        let most = times(times(MOST_TIME, text.len()), self.0.regex.as_str().len());
        let _ = regex_budget
            .spend_time(began.elapsed().min(most).saturating_sub(times(FREE_TIME, text.len())));
        Some(outcome)
    }

    /// The bytes of the first match and of each of its groups. Empty if there is no match.
    pub fn captures(
        &self,
        text: &str,
        regex_budget: &RegexBudget,
    ) -> Result<Vec<std::ops::Range<usize>>, Refusal> {
        let groups = backtrack::run(text, timed(text, regex_budget), |text| {
            let Some(found) = self.0.regex.captures(text)? else { return Ok(Vec::new()) };
            let groups = 0..self.0.regex.captures_len();
            Ok(groups.map(|group| found.get(group).unwrap_or_default()).collect())
        });
        groups.ok_or_else(too_costly)
    }

    /// Splits `text` at each match, except those that start or end inside a character. `None` if
    /// the search is too costly.
    pub fn split<'a>(&self, text: &'a str) -> Option<Vec<&'a str>> {
        let (mut start, mut parts) = (0, Vec::new());
        let matches: Vec<_> = backtrack::run(text, timed(text, &RegexBudget::default()), |text| {
            self.0.regex.find_iter(text).collect()
        })?;
        for found in matches.into_iter().filter(|found| text.get(found.clone()).is_some()) {
            parts.extend(text.get(start..found.start));
            start = found.end;
        }
        parts.extend(text.get(start..));
        Some(parts)
    }
}

fn too_costly() -> Refusal {
    Reason::BadRequest.because("the request is too costly to match").detail(
        "the regular expressions take too long on it; avoid backreferences, atomic groups and large counted repeats",
    )
}

/// Runs `search`, under `block_in_place` for a large text so that other requests are not stalled.
fn beside_other_requests<T>(text: &str, search: impl FnOnce() -> T) -> T {
    let has_threads = |runtime: Handle| runtime.runtime_flavor() == RuntimeFlavor::MultiThread;
    if text.len() > QUICK_BYTES && Handle::try_current().is_ok_and(has_threads) {
        tokio::task::block_in_place(search)
    } else {
        search()
    }
}

fn quick_reads(text: &str) -> usize {
    (QUICK_BYTES / text.len().max(1)).max(1)
}

/// A `may_read` callback that charges elapsed time to `regex_budget`, and returns whether any
/// is left. It reads the clock only every few calls.
fn timed(text: &str, regex_budget: &RegexBudget) -> impl FnMut() -> bool {
    let (mut reads, interval, mut since) = (0, quick_reads(text), Instant::now());
    move || {
        reads += 1;
        if reads % interval != 0 {
            return true;
        }
        let earlier = std::mem::replace(&mut since, Instant::now());
        regex_budget.spend_time(since - earlier).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn finds(pattern: &str, text: &str) -> bool {
        Pattern::new(pattern, false).unwrap().is_found_in(text, &RegexBudget::default()).unwrap()
    }

    #[test]
    fn classes_and_letter_case_are_ascii() {
        for (pattern, ascii, other) in [
            (r"^\d+$", "12", "١٢"),
            (r"^\w{1,255}$", "a_1", "é"),
            (r"^[\w-]+(?!x)$", "a-b", "a-é"),
            (r"a\sb", "a b", "a\u{a0}b"),
            (r"(?i)^key$", "KEY", "\u{212a}ey"),
            (r"(?i)^(k)\1$", "kK", "k\u{212a}"),
        ] {
            assert!(finds(pattern, ascii) && !finds(pattern, other), "{pattern}");
        }
        assert!(finds(r"\badmin\b", "éadminé") && finds(r"^\W\D$", "é") && finds("café$", "café"));
    }

    #[test]
    fn unicode_is_asked_for() {
        for pattern in [r"^\p{L}$", "^[à-ü]$"] {
            assert!(Pattern::new(pattern, false).unwrap_err().contains(UNICODE));
            assert!(finds(&format!("{UNICODE}{pattern}"), "é"));
        }
        assert!(
            Pattern::new("(*UTF)(*UCP)^é$", true)
                .unwrap()
                .is_found_in("É", &RegexBudget::default())
                .unwrap()
        );
    }

    #[test]
    fn escapes_mean_what_they_do_in_pcre() {
        for (pattern, found, missed) in [
            (r"\<\?php", "a=<?php", "a=php"),
            (r"--\>", "-->", "--"),
            (r"union\hselect", "union\tselect", "unionaselect"),
            (r"^[\v,]\V\H$", "\nab", "\n\nb"),
            (r"[;&&|~~]", "a&b", "ab"),
            (r"^\\h&&$", r"\h&&", r"\ &&"),
        ] {
            assert!(finds(pattern, found) && !finds(pattern, missed), "{pattern}");
        }
    }

    #[test]
    fn lookaround_gives_its_answer_on_a_long_text() {
        let long = "/a?q=".to_owned() + &"select a1=b&".repeat(4000);
        for (pattern, ending, is_found_before) in [
            ("(?=.*select)(?=.*from)", "from", false),
            (r"(?i)(?=.*\bSELECT\b)(?=.*\bFROM\b).+", " from", false),
            ("^((?!admin).)*$", "admin", true),
            ("^(?!.*admin)", "admin", true),
            (".*admin(?!s)", "admin", false),
            ("(?<=select.*)(?<!x)from", "from", false),
            ("select.{0,200}from", "from", false),
        ] {
            let found = [&long, &(long.clone() + ending)].map(|text| finds(pattern, text));
            assert_eq!(found, [is_found_before, !is_found_before], "{pattern}");
        }
    }

    #[test]
    fn a_search_that_is_too_costly_is_no_answer() {
        let (long, regex_budget) = ("a".repeat(500_000), RegexBudget::default());
        // This pattern never backtracks, but scans the rest of the text at each byte.
        let costly = Pattern::new(r"^(?:(?=[ab]*$)a)++b", false).unwrap();
        assert!(costly.is_found_in(&long, &regex_budget).is_err() && costly.split(&long).is_none());
        let (cheap, short) = (Pattern::new("(?=.*b)(?=.*c)", false).unwrap(), "a".repeat(5000));
        assert!(cheap.is_found_in(&short, &regex_budget).is_err());
        assert!(!cheap.is_found_in(&short, &RegexBudget::default()).unwrap());
    }

    #[test]
    fn slow_plain_patterns_use_up_a_requests_effort() {
        let mut random = fastrand::Rng::with_seed(1);
        let text: String = (0..20_000).map(|_| if random.bool() { 'a' } else { 'b' }).collect();
        let slow = Pattern::new(&format!("[ab]*a{}[cd]", "[ab]".repeat(60)), false).unwrap();
        let regex_budget = RegexBudget::default();
        assert!(!slow.is_found_in(&text, &regex_budget).unwrap());
        assert!((0..10_000).any(|_| slow.is_found_in(&text, &regex_budget).is_err()));
    }

    #[test]
    fn a_separator_splits_no_character() {
        let split = |pattern, text| Pattern::new(pattern, false).unwrap().split(text).unwrap();
        assert_eq!(split(r"\s*,", "é ,b,"), ["é", "b", ""]);
        assert_eq!(split(r"\xa9", "éa"), ["éa"]);
    }
}
