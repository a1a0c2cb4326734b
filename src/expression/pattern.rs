//! Regular expressions as PCRE's users write them, with lookaround and backreferences.

use crate::refusal::{Reason, Refusal};
use fancy_regex::{Regex, RegexBuilder};

const MAX_BACKTRACKS: usize = 100_000;

#[derive(Clone, Debug)]
pub struct Pattern(Regex);

impl Pattern {
    /// The error is the remedy.
    pub fn new(text: &str, ignores_case: bool) -> Result<Self, String> {
        let text = if ignores_case { format!("(?i){text}") } else { text.to_owned() };
        let built = RegexBuilder::new(&text).backtrack_limit(MAX_BACKTRACKS).build();
        built.map(Self).map_err(|_| {
            "correct the regular expression; escape a literal `(`, `[`, `*` or `\\` with `\\`"
                .to_owned()
        })
    }

    /// Text on which the search gives up is refused: to call it no match would let it past a block.
    pub fn is_found_in(&self, text: &str) -> Result<bool, Refusal> {
        let search = |text| {
            self.0.is_match(text).map_err(|_| {
                Reason::BadRequest
                    .because("the request is too costly to match")
                    .detail("a regular expression backtracks too much; simplify it")
            })
        };
        // PCRE's `$` also matches before a line break at the end.
        Ok(search(text)? || text.strip_suffix('\n').map_or(Ok(false), search)?)
    }

    pub fn split<'a>(&self, text: &'a str) -> Vec<&'a str> {
        self.0.split(text).map_while(Result::ok).collect()
    }
}
