//! Parses packages, imports and rules.

use super::ast::{Body, Branch, Import, Module, Rule, StatementKind, Term, TermKind};
use super::lexer::Kind;
use super::terms::dotted_name;
use super::{Parsed, Parser, SyntaxError, V1_KEYWORDS, error};
use crate::rego::source::Loc;
use crate::rego::{Value, value};

impl Parser<'_> {
    pub(super) fn module(mut self) -> (Module, Vec<SyntaxError>) {
        let mut module = Module { loc: self.peek().loc, ..Module::default() };
        let mut errors = Vec::new();
        match self.private_package {
            Some(name) => (module.package, module.private) = (vec![name.into()], true),
            None => match self.package() {
                Ok(package) => module.package = package,
                Err(error) => return (module, vec![error]),
            },
        }
        while self.peek().kind != Kind::End {
            let start = self.at;
            self.retries = 0;
            let parsed = if self.sees("package") {
                let message = "this policy already has a package";
                Err(error(self.peek().loc, message, "remove the `package` line"))
            } else if self.eat("import") {
                self.import().map(|import| module.imports.extend(import))
            } else {
                self.rules().map(|rules| module.rules.extend(rules))
            };
            if let Err(error) = parsed {
                errors.push(error);
                self.at = start;
                self.eat("default");
                module.broken.extend(self.name());
                self.skip_rule(start);
            }
        }
        (module, errors)
    }

    /// Error recovery: skips to the next line that can start a rule and is indented no deeper than
    /// the token at `start`.
    fn skip_rule(&mut self, start: usize) {
        let depth = self.token(start).indent.unwrap_or(0);
        self.at = start + 1;
        loop {
            let token = self.peek();
            match &token.kind {
                Kind::End => return,
                Kind::Word(word) if word != "else" && token.indent.is_some_and(|i| i <= depth) => {
                    return;
                }
                _ => self.at += 1,
            }
        }
    }

    fn path(&mut self) -> Parsed<Vec<String>> {
        let start = self.peek().loc;
        let head = Term::new(start, TermKind::Name(self.name()?));
        let path = dotted_name(&self.indexed(head)?);
        path.ok_or_else(|| {
            error(start, "the path cannot be computed", "use names and strings only")
        })
    }

    fn package(&mut self) -> Parsed<Vec<Value>> {
        if !self.eat("package") {
            return Err(error(
                self.peek().loc,
                "the file has no package",
                "start it with `package NAME`",
            ));
        }
        Ok(self.path()?.into_iter().map(Value::from).collect())
    }

    fn import(&mut self) -> Parsed<Option<Import>> {
        let loc = self.peek().loc;
        let path = self.path()?;
        let names: Vec<&str> = path.iter().map(String::as_str).collect();
        let keywords: &[&str] = match names.as_slice() {
            ["data" | "input", ..] => {
                let alias = if self.eat("as") {
                    self.name()?
                } else {
                    path.last().cloned().unwrap_or_default()
                };
                return Ok((path != [alias.as_str()]).then_some(Import { alias, path }));
            }
            ["rego", "v1"] | ["future", "keywords"] => &V1_KEYWORDS,
            ["future", "keywords", "every"] => &["every", "in"],
            ["future", "keywords", "not"] => {
                let message = "`future.keywords.not` is not supported";
                return Err(error(loc, message, "remove it, and negate a helper rule instead"));
            }
            ["future", "keywords", keyword] if V1_KEYWORDS.contains(keyword) => &[keyword],
            _ => {
                let remedy = "import from `data`, `input`, `future.keywords` or `rego.v1`";
                return Err(error(loc, "unknown import", remedy));
            }
        };
        self.keywords.extend(V1_KEYWORDS.iter().filter(|keyword| keywords.contains(keyword)));
        Ok(None)
    }

    /// One rule, or one for each body of `head { ... } { ... }`.
    fn rules(&mut self) -> Parsed<Vec<Rule>> {
        let start = self.peek().loc;
        let default = self.eat("default");
        let name = if self.eat("contains") { "contains".to_owned() } else { self.name()? };
        let dotted = self.sees(".");
        let mut keys = self.keys()?;
        let is_function = self.eat("(");
        let params = if is_function { self.list(None, ")")? } else { Vec::new() };
        let mut contains = !is_function && self.eat("contains");
        let mut value = if contains { Some(self.expression()?) } else { self.assigned()? };

        // In v0 `p[x] { ... }` and `p.x { ... }` add to a set. A private package is never v0,
        // and there `p.x` means the same with and without `if`.
        let plain_name = dotted && self.private_package.is_some();
        if value.is_none() && !is_function && keys.len() == 1 && !self.sees("if") && !plain_name {
            (value, contains) = (keys.pop(), true);
        }
        let has_body = self.sees("if") || self.sees("{");
        if !has_body
            && (self.peek().indent.is_none()
                || (value.is_none() && !is_function && keys.is_empty()))
        {
            return Err(self.unexpected(if value.is_some() {
                "`if` or a new line"
            } else {
                "`if` or `:=`"
            }));
        }

        let fixed = keys.iter().take_while(|key| key.as_const().is_some()).count();
        let fixed_keys = keys.drain(..fixed).filter_map(|key| key.as_const().cloned());
        let path = std::iter::once(name.into()).chain(fixed_keys).collect();
        let first = self.branch(start, value)?;
        let mut rule = Rule {
            loc: start,
            default,
            path,
            keys,
            params,
            contains,
            first,
            otherwise: Vec::new(),
        };
        while self.sees("else") {
            let start = self.advance().loc;
            let value = self.assigned()?;
            rule.otherwise.push(self.branch(start, value)?);
        }
        rule.loc = self.since(start);
        check(&rule)?;

        let mut rules = vec![rule.clone()];
        while has_body && self.sees("{") {
            let first = self.branch(self.peek().loc, Some(rule.first.value.clone()))?;
            rules.push(Rule { loc: first.loc, first, otherwise: Vec::new(), ..rule.clone() });
        }
        Ok(rules)
    }

    fn assigned(&mut self) -> Parsed<Option<Term>> {
        if self.eat(":=") || self.eat("=") { self.expression().map(Some) } else { Ok(None) }
    }

    fn branch(&mut self, start: Loc, value: Option<Term>) -> Parsed<Branch> {
        let block = |parser: &mut Self| parser.expect("{").and_then(|()| parser.body("}"));
        let body = match (self.eat("if"), self.sees("{")) {
            (false, false) => Body::default(),
            (false, true) => block(self)?,
            (true, false) => Body::of(vec![self.statement()?]),
            (true, true) => self.either(Self::braced_statement, block)?,
        };
        let value = value.unwrap_or_else(|| Term::constant(start, true));
        Ok(Branch { loc: self.since(start), value, body })
    }

    /// Parses `if {...}` as a statement that starts with a term, which OPA tries first. Fails on a
    /// bare set literal, so that the caller parses the braces as a body.
    fn braced_statement(&mut self) -> Parsed<Body> {
        let start = self.peek().loc;
        let statement = self.statement()?;
        match &statement.kind {
            StatementKind::Test(Term { kind: TermKind::Set(_), .. }) => Err(error(start, "", "")),
            _ => Ok(Body::of(vec![statement])),
        }
    }
}

fn check(rule: &Rule) -> Parsed<()> {
    let partial = rule.contains || !rule.keys.is_empty();
    let (message, remedy) = if !rule.params.is_empty() && partial {
        ("a function name cannot be computed", "name the function")
    } else if partial && !rule.otherwise.is_empty() {
        (
            "`else` cannot follow a rule that adds to a set or object",
            "move the choice to a function",
        )
    } else if rule.default && (partial || !rule.first.body.statements.is_empty()) {
        ("a default takes only a name and a value", "write `default name := value`")
    } else if rule.default && !is_closed(&rule.first.value) {
        ("a default value must be a literal", "use `else` for a computed fallback")
    } else if matches!(rule.path.first().and_then(value::as_str), Some("input" | "data")) {
        ("a rule cannot be named `input` or `data`", "rename it")
    } else if rule.path == ["print".into()] && !rule.params.is_empty() {
        ("a function cannot be named `print`", "rename it")
    } else {
        return Ok(());
    };
    Err(error(rule.loc, message, remedy))
}

fn is_closed(term: &Term) -> bool {
    let open = matches!(term.kind, TermKind::Name(_) | TermKind::Index(..) | TermKind::Call(..));
    !open && term.children().into_iter().all(is_closed)
}
