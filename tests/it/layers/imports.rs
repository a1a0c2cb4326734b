//! Finds which source files import which, by following each path to the file that defines it.

use regex::Regex;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

/// A module's path below `crate`, or a path as it is written in code.
pub type Path = Vec<String>;

/// Comments, strings and characters.
static NOT_CODE: LazyLock<Regex> = LazyLock::new(|| {
    let raw = r###"\bb?r(?:##".*?"##|#".*?"#|"[^"]*")"###;
    Regex::new(&format!(r#"(?s)//[^\n]*|{raw}|"(?:\\.|[^"\\])*"|'(?:\\.[^']*|[^'\\])'"#)).unwrap()
});
static USE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?m)^ *(pub(?:\(.*\))? )?use ([^;]+);|^(?:pub\S* )?mod \w+;").unwrap()
});
static PATH: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"(?-u)\.?\w+(?:::\w+)*").unwrap());

struct File {
    /// What each `use` names, by the name that it gives.
    names: BTreeMap<String, Path>,
    /// The paths that the file depends on. A `pub use` counts only if the code uses its name.
    used: Vec<Path>,
}

/// Flattens `a::{b, c::{d as e}}` into each name and its path.
fn leaves(tree: &str) -> Vec<(String, Path)> {
    let (mut found, mut path, mut groups) = (Vec::new(), Path::new(), vec![0]);
    for part in format!("{tree},").split_inclusive(['{', '}', ',']) {
        let (text, end) = part.split_at(part.len() - 1);
        let (written, alias) = text.split_once(" as ").map_or((text, None), |(a, b)| (a, Some(b)));
        let segments = written.split("::").map(str::trim).filter(|it| !["", "self"].contains(it));
        path.extend(segments.map(str::to_owned));
        if end == "{" {
            groups.push(path.len());
            continue;
        }
        if !text.trim().is_empty() {
            found.push((alias.unwrap_or(path.last().unwrap()).trim().to_owned(), path.clone()));
        }
        if end == "}" {
            groups.pop();
        }
        path.truncate(*groups.last().unwrap());
    }
    found
}

impl File {
    fn parse(text: &str) -> Self {
        let code = NOT_CODE.replace_all(text.split("\nmod tests {").next().unwrap(), " ");
        let body = USE.replace_all(&code, "");
        let split = |path: regex::Match<'_>| path.as_str().split("::").map(str::to_owned).collect();
        let in_body: Vec<Path> = PATH.find_iter(&body).map(split).collect();
        let (mut names, mut used) = (BTreeMap::new(), Vec::new());
        for statement in USE.captures_iter(&code) {
            for (name, path) in statement.get(2).map(|it| leaves(it.as_str())).unwrap_or_default() {
                if statement.get(1).is_none() || in_body.iter().any(|it| it[0] == name) {
                    used.push(path.clone());
                }
                names.insert(name, path);
            }
        }
        used.extend(in_body.into_iter().filter(|path| path.len() > 1));
        Self { names, used }
    }
}

pub struct Imports(BTreeMap<Path, File>);

impl Imports {
    /// Takes each file's name below `src`, and its text. Tests may import anything, and are left out.
    pub fn of<'a>(files: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let parse = |(name, text): (&str, &str)| {
            let segments = name.trim_end_matches(".rs").split('/');
            let module: Path =
                segments.filter(|it| !["mod", "lib"].contains(it)).map(str::to_owned).collect();
            let is_test = module.iter().any(|it| ["tests", "testing", "main"].contains(&&**it));
            (!is_test).then(|| (module, File::parse(text)))
        };
        Self(files.into_iter().filter_map(parse).collect())
    }

    /// The module that defines the item at `path`, as written in the module `from`. `None` if the path
    /// names a module, or leads out of the crate.
    fn definer(&self, from: &[String], path: &[String]) -> Option<Path> {
        let mut module = from.to_vec();
        for (index, segment) in path.iter().enumerate() {
            let child = [&module[..], std::slice::from_ref(segment)].concat();
            let (rest, named) = (&path[index + 1..], self.0[&module].names.get(segment));
            match (segment.as_str(), named.filter(|target| target.len() > 1)) {
                ("crate", _) => module.clear(),
                ("super", _) => drop(module.pop()),
                ("self", _) => {}
                _ if self.0.contains_key(&child) && !rest.is_empty() => module = child,
                // `use x::x` names a function, so a longer path that starts with `x` is not it.
                (_, Some(target)) if target[0] != *segment || rest.is_empty() => {
                    return self.definer(&module, &[target, rest].concat());
                }
                _ => return (index > 0 && !self.0.contains_key(&child)).then_some(module),
            }
        }
        None
    }

    /// Each importing module, with a module that it imports from.
    pub fn edges(&self) -> BTreeSet<(Path, Path)> {
        let paths =
            self.0.iter().flat_map(|(from, file)| file.used.iter().map(move |it| (from, it)));
        let edges =
            paths.filter_map(|(from, path)| Some((from.clone(), self.definer(from, path)?)));
        edges.filter(|(from, to)| from != to).collect()
    }

    /// The imports between the entries of one folder, for every folder. An entry is a file, such as
    /// `gateway/mod`, or a folder with all that is in it.
    pub fn between_siblings(&self) -> BTreeSet<(String, String)> {
        let siblings = |(from, to): (Path, Path)| {
            let depth = from.iter().zip(&to).take_while(|(one, other)| one == other).count();
            let entry =
                |module: Path| [module, vec!["mod".to_owned()]].concat()[..=depth].join("/");
            (entry(from), entry(to))
        };
        self.edges().into_iter().map(siblings).collect()
    }

    /// The imports that lie on a circle.
    pub fn circles(&self) -> Vec<String> {
        let edges = self.between_siblings();
        let leads_back = |(from, to): &&(String, String)| {
            let (mut seen, mut pending) = (BTreeSet::new(), vec![to]);
            while let Some(entry) = pending.pop() {
                let next = edges.iter().filter(|(one, _)| one == entry).map(|(_, next)| next);
                pending.extend(next.filter(|next| seen.insert(*next)));
            }
            seen.contains(from)
        };
        edges.iter().filter(leads_back).map(|(from, to)| format!("{from} -> {to}")).collect()
    }
}

#[test]
fn a_circle_is_found_through_any_kind_of_path() {
    let circles = |inner: &str| {
        let files = [
            ("lib.rs", "mod a;"),
            ("a/mod.rs", "mod one;\npub use one::{First as Renamed, make};"),
            ("a/one.rs", "use super::two::{self, inner::Second};"),
            ("a/two/mod.rs", "pub mod inner;"),
            ("a/two/inner.rs", inner),
        ];
        Imports::of(files).circles()
    };
    for closing in [
        "use crate::a::Renamed;",
        "use super::super::{one::{First, make}};",
        "use crate::a;\nfn second() { log!(a::make()) }",
        "fn second() -> crate::a::one::First {}",
    ] {
        assert_eq!(circles(closing), ["a/one -> a/two", "a/two -> a/one"], "{closing}");
    }
    for harmless in [
        "// crate::a::Renamed\nconst TEXT: &str = \"crate::a::Renamed\";",
        "use http::one::First;\n#[cfg(test)]\nmod tests {\n    use crate::a::Renamed;\n}",
    ] {
        assert!(circles(harmless).is_empty(), "{harmless}");
    }
}
