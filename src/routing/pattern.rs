//! A route's `uri`: a path in which `*` stands for anything, slashes included.

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UriPattern(std::sync::Arc<str>);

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
        Ok(Self(text.into()))
    }

    pub fn matches(&self, path: &str) -> bool {
        let Some((first, after)) = self.0.split_once('*') else { return *self.0 == *path };
        let (middle, last) = after.rsplit_once('*').unwrap_or(("", after));
        let between = path.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
        between
            .and_then(|text| {
                middle.split('*').try_fold(text, |rest, part| Some(rest.split_once(part)?.1))
            })
            .is_some()
    }

    pub fn any() -> Self {
        Self("/*".into())
    }

    pub fn text(&self) -> &str {
        &self.0
    }

    /// The text before the first `*`, if there is one.
    pub fn prefix(&self) -> Option<&str> {
        self.0.split_once('*').map(|(prefix, _)| prefix)
    }
}
