//! A route's `uri`: a path in which `*` stands for anything, slashes included.

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UriPattern {
    text: std::sync::Arc<str>,
    /// Where its first `*` is.
    first_star: Option<usize>,
}

impl UriPattern {
    pub fn new(text: &str) -> Result<Self, &'static str> {
        if !text.starts_with('/') || text.contains(['?', '#']) || text.contains("//") {
            return Err(
                "write a path that starts with `/`, without a query or `//`; `*` stands for anything",
            );
        } else if text.contains(['%', '{']) || text.contains("/:") {
            return Err("write the path decoded, with `*` in place of `:name` or `{name}`");
        } else if text.contains('\\') || text.split('/').any(|part| matches!(part, "." | "..")) {
            return Err("remove the backslash or dot segment: no request can have one");
        }
        Ok(Self::of(text))
    }

    fn of(text: &str) -> Self {
        Self { text: text.into(), first_star: text.find('*') }
    }

    /// The text before the first `*`, and the text after it.
    fn around_first_star(&self) -> Option<(&str, &str)> {
        let at = self.first_star?;
        self.text.get(..at).zip(self.text.get(at + 1..))
    }

    pub fn matches(&self, path: &str) -> bool {
        let Some((first, after)) = self.around_first_star() else { return *self.text == *path };
        if after.is_empty() {
            return path.starts_with(first);
        }
        let (middle, last) = after.rsplit_once('*').unwrap_or(("", after));
        let between = path.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
        between
            .and_then(|text| {
                middle.split('*').try_fold(text, |rest, part| Some(rest.split_once(part)?.1))
            })
            .is_some()
    }

    pub fn any() -> Self {
        Self::of("/*")
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// The text before the first `*`, if there is one.
    pub fn prefix(&self) -> Option<&str> {
        self.around_first_star().map(|(prefix, _)| prefix)
    }
}
