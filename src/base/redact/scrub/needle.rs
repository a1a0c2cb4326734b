//! Finds one secret in bytes, however its punctuation is escaped, and inside base64.
//!
//! No escaping changes a letter or a digit. So a search looks for the secret's longest run of those,
//! which is fast, and only then compares what stands on either side.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use memchr::memmem::Finder;
use std::ops::Range;
use std::sync::OnceLock;

/// The longest spelling of one byte of a secret, which is `\\u002b`.
const LONGEST_ESCAPE: usize = 7;

/// The ways to write one character.
type Spellings = Vec<String>;

/// One form of a secret: its own text, or its base64 at one of the three alignments.
pub struct Needle {
    text: String,
    /// For base64: whether the characters before and after `text` hold some of the secret's bits.
    shared_edges: Option<[bool; 2]>,
    anchor: Range<usize>,
    finder: Finder<'static>,
    /// The characters before the anchor, nearest first, and those after it. Made on first use.
    sides: OnceLock<[Vec<Spellings>; 2]>,
}

impl Needle {
    /// Every form of `secret`, which must have at least three bytes.
    pub fn all(secret: &str) -> [Self; 4] {
        let in_base64 = |shift: usize| {
            let mut text = STANDARD_NO_PAD.encode([&vec![0; shift], secret.as_bytes()].concat());
            let end_bit = (shift + secret.len()) * 8;
            text.truncate(end_bit / 6);
            text.drain(..(shift * 8).div_ceil(6).min(text.len()));
            Self::new(text, Some([shift > 0, !end_bit.is_multiple_of(6)]))
        };
        [Self::new(secret.to_owned(), None), in_base64(0), in_base64(1), in_base64(2)]
    }

    fn new(text: String, shared_edges: Option<[bool; 2]>) -> Self {
        let (mut anchor, mut start) = (0..0, 0);
        for run in text.as_bytes().split(|byte| !byte.is_ascii_alphanumeric()) {
            if run.len() > anchor.len() {
                anchor = start..start + run.len();
            }
            start += run.len() + 1;
        }
        let finder = Finder::new(text.get(anchor.clone()).unwrap_or_default()).into_owned();
        Self { text, shared_edges, anchor, finder, sides: OnceLock::new() }
    }

    pub fn is_base64(&self) -> bool {
        self.shared_edges.is_some()
    }

    /// The most bytes that a match can have.
    pub fn longest(&self) -> usize {
        let length = |byte: u8| if byte.is_ascii_alphanumeric() { 1 } else { LONGEST_ESCAPE };
        self.text.bytes().map(length).sum::<usize>() + 2
    }

    /// Calls `found` with each match in `bytes`.
    pub fn find(&self, bytes: &[u8], mut found: impl FnMut(Range<usize>)) {
        let mut from = 0;
        while bytes.len() >= self.text.len()
            && let Some(offset) = bytes.get(from..).and_then(|rest| self.finder.find(rest))
        {
            let at = from + offset;
            from = at + 1;
            if let Some(range) = self.match_around(bytes, at) {
                from = from.max(range.end.saturating_sub(1));
                found(range);
            }
        }
    }

    fn match_around(&self, bytes: &[u8], at: usize) -> Option<Range<usize>> {
        let [before, after] = self.sides.get_or_init(|| {
            let spell = |character| spellings(character, self.shared_edges.is_some());
            let side = |range| self.text.get::<Range<usize>>(range).unwrap_or_default().chars();
            let after = side(self.anchor.end..self.text.len()).map(spell).collect();
            [side(0..self.anchor.start).rev().map(spell).collect(), after]
        });
        let ends = follow(after, at + self.anchor.len(), |end, length| {
            Some((bytes.get(end..end + length)?, end + length))
        });
        let end = *ends.last()?;
        let starts = follow(before, at, |start, length| {
            let earlier = start.checked_sub(length)?;
            Some((bytes.get(earlier..start)?, earlier))
        });
        let start = *starts.first()?;
        let [shares_first, shares_last] = self.shared_edges.unwrap_or_default();
        let is_digit = |at: Option<usize>| {
            let byte = at.and_then(|at| bytes.get(at));
            byte.is_some_and(|byte| byte.is_ascii_alphanumeric() || b"+/-_".contains(byte))
        };
        let first = usize::from(shares_first && is_digit(start.checked_sub(1)));
        Some(start - first..end + usize::from(shares_last && is_digit(Some(end))))
    }
}

/// The positions at which `characters` can end if they begin at `from`, in order. `step` gives so
/// many bytes next to a position, and the position beyond them.
fn follow<'a>(
    characters: &[Spellings],
    from: usize,
    step: impl Fn(usize, usize) -> Option<(&'a [u8], usize)>,
) -> Vec<usize> {
    let (mut positions, mut next) = (vec![from], Vec::new());
    for spellings in characters {
        for position in positions.drain(..) {
            next.extend(spellings.iter().map(String::as_bytes).filter_map(|spelling| {
                let (bytes, beyond) = step(position, spelling.len())?;
                // The hex digits of an escape come in either case.
                let is_escape = spelling.len() > 1 && bytes.eq_ignore_ascii_case(spelling);
                (is_escape || bytes == spelling).then_some(beyond)
            }));
        }
        next.sort_unstable();
        next.dedup();
        std::mem::swap(&mut positions, &mut next);
        if positions.is_empty() {
            break;
        }
    }
    positions
}

/// `character` itself, and its escapes in URLs, JSON and HTML. A URL or JSON may hold another.
fn spellings(character: char, is_base64: bool) -> Spellings {
    let mut all = vec![character.to_string()];
    if character.is_ascii_alphanumeric() {
        return all;
    }
    let (bytes, code) = (character.to_string().into_bytes(), u32::from(character));
    let units = character.encode_utf16(&mut [0; 2]).to_vec();
    for (percent, backslash) in [("%", "\\"), ("%25", "\\\\")] {
        all.push(bytes.iter().map(|byte| format!("{percent}{byte:02x}")).collect());
        all.push(units.iter().map(|unit| format!("{backslash}u{unit:04x}")).collect());
    }
    all.extend([format!("&#{code};"), format!("&#{code:03};"), format!("&#x{code:x};")]);
    let others: &[&str] = match character {
        '+' if is_base64 => &["-"],
        '/' if is_base64 => &["_", r"\/", r"\\/", r"\\\/"],
        '/' => &[r"\/", r"\\/", r"\\\/"],
        '\\' => &[r"\\", r"\\\\"],
        '"' => &[r#"\""#, r#"\\\""#, "&quot;"],
        '\t' => &[r"\t", r"\\t"],
        '\n' => &[r"\n", r"\\n"],
        '\r' => &[r"\r", r"\\r"],
        ' ' => &["+"],
        '&' => &["&amp;"],
        '\'' => &["&apos;", r"\'"],
        '<' => &["&lt;"],
        '>' => &["&gt;"],
        _ => &[],
    };
    all.extend(others.iter().map(|other| (*other).to_owned()));
    all
}
