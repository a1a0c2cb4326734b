//! The rules and data that feed a query's result. Used to redact the sources of secret values, and
//! to detect that they have changed.

use super::graph::Reads;
use super::policy::Policy;
use super::table::Group;
use crate::rego::origins::Origins;
use crate::rego::{Value, value};
use aho_corasick::AhoCorasick;
use aws_lc_rs::digest::{Context, SHA256};
use std::collections::HashSet;
use std::sync::OnceLock;

pub struct SecretInputs {
    /// A digest of those rules and data.
    pub digest: String,
    /// The paths under `data` of the data that is read, and of the non-private rules that are used.
    paths: Vec<Vec<String>>,
    /// The paths of the private rules that are used.
    private_paths: Vec<Vec<String>>,
    /// The strings in that data and those non-private rules.
    texts: HashSet<String>,
    /// A substring matcher for the `texts` of at least `MIN_PART_BYTES`, built on first use.
    finder: OnceLock<Option<AhoCorasick>>,
    /// The string literals in private rules. Most are names and format strings.
    literals: HashSet<String>,
}

/// The shortest string searched for as a substring. Shorter ones would match ordinary text.
const MIN_PART_BYTES: usize = 8;

impl SecretInputs {
    /// Whether `data.<path>` is at or below one of `paths`.
    pub fn has_path(&self, path: &[&str]) -> bool {
        self.paths.iter().any(|start| path.get(..start.len()).is_some_and(|keys| keys == start))
    }

    /// Whether a value with these origins may be computed from any of that data or those rules.
    pub fn reach(&self, origins: &Origins) -> bool {
        let overlaps =
            |one: &Vec<String>, other: &Vec<String>| one.iter().zip(other).all(|(a, b)| a == b);
        let mut paths = self.paths.iter().chain(&self.private_paths);
        paths.any(|path| origins.data.iter().any(|origin| overlaps(path, origin)))
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.texts.iter().map(String::as_str)
    }

    pub fn has_text(&self, text: &str) -> bool {
        self.texts.contains(text)
    }

    pub fn is_quoted_in(&self, text: &str) -> bool {
        let longer = self.texts.iter().filter(|text| text.len() >= MIN_PART_BYTES);
        let finder = self.finder.get_or_init(|| AhoCorasick::new(longer).ok());
        finder.as_ref().is_none_or(|finder| finder.is_match(text))
    }

    /// Whether `result` equals one of `literals` or `texts`, or contains one of the longer `texts`.
    pub fn shows_in(&self, result: &str) -> bool {
        self.literals.contains(result) || self.has_text(result) || self.is_quoted_in(result)
    }
}

impl Policy {
    pub fn secret_inputs(&self, reads: &Reads) -> SecretInputs {
        let mut digest = Context::new(&SHA256);
        let (mut pending, mut private): (Vec<&Value>, Vec<&Value>) = Default::default();
        for path in &reads.data {
            // Paths hold no array indexes, so a path that reaches an array covers all of it.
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
            rule.statements()
                .for_each(|statement| digest.update(self.text(statement.loc).as_bytes()));
            digest.update(value::path_text(&group.path).as_bytes());
            rule.walk(&mut |term| {
                // Hash the resolved constants too: an import can change what the same text means.
                digest.update(term.as_const().map(value::text).unwrap_or_default().as_bytes());
                digest.update(self.text(term.loc).as_bytes());
                (if group.private { &mut private } else { &mut pending }).extend(term.as_const());
            });
        }
        let (texts, literals) = (strings(pending), strings(private));
        let as_text = |path: &Vec<Value>| path.iter().map(value::plain_text).collect();
        let (private, shared): (Vec<&Group>, Vec<_>) =
            groups.iter().partition(|group| group.private);
        let paths = reads.data.iter().chain(shared.iter().map(|group| &group.path)).map(as_text);
        let private_paths = private.iter().map(|group| as_text(&group.path)).collect();
        let digest = hex::encode(digest.finish().as_ref().get(..6).unwrap_or_default());
        SecretInputs {
            digest,
            paths: paths.collect(),
            private_paths,
            texts,
            finder: OnceLock::new(),
            literals,
        }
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
