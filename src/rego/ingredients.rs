//! The rules and the data from which a query makes its result.

use super::table::Group;
use super::{Policy, Reads, Value, value};
use aho_corasick::AhoCorasick;
use aws_lc_rs::digest::{Context, SHA256};
use std::collections::HashSet;
use std::sync::OnceLock;

pub struct Ingredients {
    /// Changes with any of them.
    pub digest: String,
    /// Of the data, and of the rules in packages that are not private.
    paths: Vec<Vec<String>>,
    /// The strings in those.
    texts: HashSet<String>,
    /// Finds the longer of them in other text.
    finder: OnceLock<Option<AhoCorasick>>,
    /// The strings in private rules. Most are names and formats.
    literals: HashSet<String>,
}

/// A shorter string would be found in ordinary text.
const MIN_PART_BYTES: usize = 8;

impl Ingredients {
    /// Whether `data.<path>` is one of them, or a part of one.
    pub fn has_path(&self, path: &[&str]) -> bool {
        self.paths.iter().any(|start| path.get(..start.len()).is_some_and(|keys| keys == start))
    }

    pub fn has_text(&self, text: &str) -> bool {
        self.texts.contains(text)
    }

    pub fn is_quoted_in(&self, text: &str) -> bool {
        let longer = self.texts.iter().filter(|text| text.len() >= MIN_PART_BYTES);
        let finder = self.finder.get_or_init(|| AhoCorasick::new(longer).ok());
        finder.as_ref().is_none_or(|finder| finder.is_match(text))
    }

    /// Whether a result is written out in the rules, or holds a string from elsewhere.
    pub fn shows_in(&self, result: &str) -> bool {
        self.literals.contains(result) || self.has_text(result) || self.is_quoted_in(result)
    }
}

impl Policy {
    pub fn ingredients(&self, reads: &Reads) -> Ingredients {
        let mut digest = Context::new(&SHA256);
        let (mut pending, mut private): (Vec<&Value>, Vec<&Value>) = Default::default();
        for path in &reads.data {
            // Nothing but a position is below a list, so the whole list counts.
            let part = path.iter().try_fold(&self.data, |part, key| match part {
                Value::Array(_) => Some(part),
                _ => value::get(part, key.clone()),
            });
            digest.update(part.map(value::text).unwrap_or_default().as_bytes());
            pending.extend(part);
        }
        let mut groups: Vec<&Group> = reads.groups.iter().map(|id| self.table.group(*id)).collect();
        groups.sort_by_key(|group| &group.path);
        for (group, rule) in
            groups.iter().flat_map(|group| group.all_rules().map(move |rule| (group, rule)))
        {
            let statements = rule.branches().flat_map(|branch| &branch.body.statements);
            statements.for_each(|statement| digest.update(self.text(statement.loc).as_bytes()));
            digest.update(value::path_text(&group.path).as_bytes());
            rule.walk(&mut |term| {
                // An import can give the same text another meaning.
                digest.update(term.as_const().map(value::text).unwrap_or_default().as_bytes());
                digest.update(self.text(term.loc).as_bytes());
                (if group.private { &mut private } else { &mut pending }).extend(term.as_const());
            });
        }
        let (texts, literals) = (strings(pending), strings(private));
        let shared = groups.iter().filter(|group| !group.private).map(|group| &group.path);
        let paths = reads
            .data
            .iter()
            .chain(shared)
            .map(|path| path.iter().map(value::plain_text).collect());
        let digest = hex::encode(digest.finish().as_ref().get(..6).unwrap_or_default());
        Ingredients { digest, paths: paths.collect(), texts, finder: OnceLock::new(), literals }
    }
}

fn strings(mut pending: Vec<&Value>) -> HashSet<String> {
    let mut texts = HashSet::new();
    while let Some(part) = pending.pop() {
        texts.extend(value::as_str(part).filter(|text| !text.is_empty()).map(str::to_owned));
        pending.extend(value::items(part).chain(value::fields(part).map(|(_, field)| field)));
    }
    texts
}
