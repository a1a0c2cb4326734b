//! A route's `uri`: a path in which `*` stands for anything, slashes included.

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UriPattern(String);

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
        Ok(Self(text.to_owned()))
    }

    pub fn matches(&self, path: &str) -> bool {
        let Some((first, after)) = self.0.split_once('*') else { return self.0 == path };
        let (middle, last) = after.rsplit_once('*').unwrap_or(("", after));
        let between = path.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
        between
            .and_then(|text| {
                middle.split('*').try_fold(text, |rest, part| Some(rest.split_once(part)?.1))
            })
            .is_some()
    }

    /// Higher ranks are tried first: an exact path, the longest text before `*`, the longest pattern.
    pub fn rank(&self) -> (usize, usize) {
        (self.0.find('*').unwrap_or(usize::MAX), self.0.len())
    }
}
