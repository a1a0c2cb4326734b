//! Text with `{part}`s in it: a family's name, or its provider's id.
//!
//! A part's value never has a `/` or `#`, and one of those stands between any two parts. So a text
//! fits a template in at most one way, and a value cannot reach beyond its own segment.

use std::collections::{BTreeMap, BTreeSet};

const SEPARATORS: [char; 2] = ['/', '#'];

/// The values of parts, by the parts' names.
pub type Bindings = BTreeMap<String, String>;

#[derive(Clone, Debug)]
pub struct Template(Vec<Segment>);

/// The text up to and including a separator. Without a part, all of it is in `before`.
#[derive(Clone, Debug)]
pub struct Segment {
    pub before: String,
    /// The part's name, in lower case.
    pub part: Option<String>,
    pub after: String,
}

fn is_value_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "._-".contains(c)
}

/// Whether a part may have this value. Kubernetes reaches the files of a mounted volume through
/// `..data` too, so nothing that starts like `..` is allowed.
pub fn is_value(text: &str) -> bool {
    !matches!(text, "" | ".") && !text.starts_with("..") && text.chars().all(is_value_char)
}

impl Segment {
    fn parse(text: &str) -> Result<Self, &'static str> {
        const BRACES: &str = "write each part as `{name}`, with letters, digits and `_` inside";
        let (before, part, after) = match text.split_once('{') {
            None => (text, None, ""),
            Some((before, rest)) => {
                let (part, after) = rest.split_once('}').ok_or(BRACES)?;
                (before, Some(part), after)
            }
        };
        let is_name = |part: &str| {
            !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        };
        if after.contains('{') {
            return Err(
                "put `/` or `#` between any two parts, so that two names never share an id",
            );
        } else if before.contains('}') || after.contains('}') || !part.is_none_or(is_name) {
            return Err(BRACES);
        }
        let part = part.map(str::to_ascii_lowercase);
        Ok(Self { before: before.to_owned(), part, after: after.to_owned() })
    }

    /// Whether `text` fits. If so, the part's value is added to `bindings`.
    fn bind(&self, text: &str, bindings: &mut Bindings) -> bool {
        let Some(part) = &self.part else { return text == self.before };
        let value = text.strip_prefix(&self.before).and_then(|it| it.strip_suffix(&self.after));
        value.filter(|value| is_value(value)).is_some_and(|value| {
            *bindings.entry(part.clone()).or_insert_with(|| value.to_owned()) == value
        })
    }

    fn overlaps(&self, other: &Self) -> bool {
        let is_filler = |rest: Option<&str>| rest.is_some_and(|it| it.chars().all(is_value_char));
        let (one, two) = (self, other);
        match (&one.part, &two.part) {
            (_, None) => one.bind(&two.before, &mut Bindings::new()),
            (None, _) => two.bind(&one.before, &mut Bindings::new()),
            _ => {
                let starts = one.before.strip_prefix(&two.before);
                let ends = one.after.strip_suffix(&two.after);
                is_filler(starts.or(two.before.strip_prefix(&one.before)))
                    && is_filler(ends.or(two.after.strip_suffix(&one.after)))
            }
        }
    }
}

impl Template {
    /// The error is the remedy.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        text.split_inclusive(SEPARATORS).map(Segment::parse).collect::<Result<_, _>>().map(Self)
    }

    pub fn segments(&self) -> &[Segment] {
        &self.0
    }

    /// The names of the parts, in order and with repeats.
    pub fn parts(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|segment| segment.part.as_deref())
    }

    pub fn part_set(&self) -> BTreeSet<&str> {
        self.parts().collect()
    }

    /// The fixed text before the first part, and that after the last.
    pub fn ends(&self) -> (String, String) {
        let (head, open) = self.fill(&Bindings::new());
        let last = self.0.iter().rposition(|segment| segment.part.is_some()).unwrap_or(0);
        let tail = self.0.iter().skip(last);
        let tail = tail.map(|it| if it.part.is_some() { &*it.after } else { &*it.before });
        (head + open.map_or("", |segment| &segment.before), tail.collect())
    }

    /// The parts' values, if all of `text` fits.
    pub fn bind(&self, text: &str) -> Option<Bindings> {
        self.bind_start(text).filter(|(_, count)| *count == self.0.len()).map(|(all, _)| all)
    }

    /// The values of the parts in `folder`, which ends in `/`, if longer texts in it can fit.
    pub fn bind_folder(&self, folder: &str) -> Option<Bindings> {
        self.bind_start(folder).filter(|(_, count)| *count < self.0.len()).map(|(all, _)| all)
    }

    fn bind_start(&self, text: &str) -> Option<(Bindings, usize)> {
        let (mut bindings, mut count) = (Bindings::new(), 0);
        for piece in text.split_inclusive(SEPARATORS) {
            self.0.get(count).filter(|segment| segment.bind(piece, &mut bindings))?;
            count += 1;
        }
        Some((bindings, count))
    }

    /// The text up to the first segment whose part has no value, and that segment.
    pub fn fill(&self, bindings: &Bindings) -> (String, Option<&Segment>) {
        let mut text = String::new();
        for segment in &self.0 {
            let value =
                segment.part.as_ref().map_or(Some(""), |it| bindings.get(it).map(|it| &**it));
            let Some(value) = value else { return (text, Some(segment)) };
            text.extend([&*segment.before, value, &*segment.after]);
        }
        (text, None)
    }

    /// Whether some text may fit both.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.len() == other.0.len() && self.0.iter().zip(&other.0).all(|(a, b)| a.overlaps(b))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_stays_in_its_segment() {
        let template = Template::parse("teams/{team}/db-{name}").unwrap();
        let bindings = template.bind("teams/a.b_C-1/db-x").unwrap();
        assert_eq!(template.fill(&bindings).0, "teams/a.b_C-1/db-x");
        let teams = ["", ".", "..", "..data", "a/b", "a#b", "a b", "a\\b", "%2e", "é", "a\n", "*"];
        for team in teams {
            assert_eq!(template.bind(&format!("teams/{team}/db-x")), None, "{team:?}");
        }
        for name in ["teams/a/db-", "teams/a/db-x/", "teams/a/", "/teams/a/db-x", "teams/a#db-x"] {
            assert_eq!(template.bind(name), None, "{name}");
        }
    }

    #[test]
    fn templates_overlap_if_one_text_fits_both() {
        for (one, other, overlap) in [
            ("a/{x}/k", "a/red/{y}", true),
            ("a/db-{x}", "a/{y}.json", true),
            ("a/db-{x}", "a/key-{y}", false),
            ("a/{x}", "a/{x}/{y}", false),
            ("a/{x}#k", "a/{x}/k", false),
            ("a/{x}#user", "a/{x}#password", false),
            ("a/{x}", "a/b c", false),
        ] {
            let [one, other] = [one, other].map(|text| Template::parse(text).unwrap());
            assert_eq!([one.overlaps(&other), other.overlaps(&one)], [overlap; 2], "{one:?}");
        }
    }
}
