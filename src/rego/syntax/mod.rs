//! A parser for Rego v0 and v1.
//!
//! regorus's own parser is not used on users' text: it refuses body-less function cases and
//! template strings, groups `a -1 * 2` and `-a + b` unlike OPA, and stops at the first error.

pub mod ast;
mod lexer;
mod rules;
mod statements;
mod terms;

use super::source::{Loc, Source};
use ast::Module;
use lexer::{Kind, Token};
pub use terms::dotted_name;

const MAX_DEPTH: usize = 64;
/// Bounds backtracking. `[a | b]` is parsed again when `b` is not a body, and nesting multiplies
/// the retries.
const MAX_RETRIES: usize = 10_000;

const ALWAYS_KEYWORDS: [&str; 11] =
    ["as", "default", "else", "false", "import", "not", "null", "package", "some", "true", "with"];
const V1_KEYWORDS: [&str; 4] = ["contains", "every", "if", "in"];

#[derive(Clone, Debug)]
pub struct SyntaxError {
    pub loc: Loc,
    pub message: String,
    pub remedy: String,
}

type Parsed<T> = Result<T, SyntaxError>;

/// Parses a module, with an error for each rule that does not parse.
///
/// No text means different things in Rego v0 and v1, so one grammar covers both. They differ in
/// whether `if`, `in`, `every` and `contains` may be names, so a module that fails as v1 is parsed
/// again without those keywords.
pub fn parse(index: usize, source: &Source) -> (Module, Vec<SyntaxError>) {
    let tokens = lexer::tokens(index, &source.text);
    let package = source.private_package.map(|package| package.name);
    let attempt = |keywords| Parser::new(&tokens, keywords, package).module();
    let modern = attempt(&V1_KEYWORDS);
    if modern.1.is_empty() {
        return modern;
    }
    Some(attempt(&[])).filter(|(_, errors)| errors.is_empty()).unwrap_or(modern)
}

/// Parses an ad hoc query: statements separated by `;` or line ends.
pub fn parse_query(index: usize, source: &Source) -> Parsed<ast::Body> {
    let mut tokens = lexer::tokens(index, &source.text);
    let closer = tokens.last().map(|end| Token { kind: Kind::Symbol("}"), ..end.clone() });
    tokens.splice(tokens.len().saturating_sub(1)..tokens.len().saturating_sub(1), closer);
    let mut parser = Parser::new(&tokens, &V1_KEYWORDS, None);
    let body = parser.body("}").map_err(|mut error| {
        // The user did not write the brace that closes the query.
        if tokens.last().is_some_and(|end| end.loc == error.loc) {
            error.message = error.message.replace("found `}`", "found the end of the query");
        }
        error
    })?;
    if parser.peek().kind == Kind::End {
        Ok(body)
    } else {
        Err(parser.unexpected("the end of the query"))
    }
}

struct Parser<'a> {
    /// Ends with `Kind::End`.
    tokens: &'a [Token],
    at: usize,
    depth: usize,
    retries: usize,
    /// The members of `V1_KEYWORDS` that are enabled.
    keywords: Vec<&'static str>,
    private_package: Option<&'static str>,
}

impl<'a> Parser<'a> {
    fn new(tokens: &'a [Token], keywords: &[&'static str], package: Option<&'static str>) -> Self {
        let keywords = keywords.to_vec();
        Self { tokens, at: 0, depth: 0, retries: 0, keywords, private_package: package }
    }

    fn token(&self, index: usize) -> &'a Token {
        static END: Token =
            Token { kind: Kind::End, loc: Loc { source: 0, start: 0, end: 0 }, indent: Some(0) };
        self.tokens.get(index).or(self.tokens.last()).unwrap_or(&END)
    }

    fn peek(&self) -> &'a Token {
        self.token(self.at)
    }

    fn advance(&mut self) -> &'a Token {
        let token = self.peek();
        self.at += 1;
        token
    }

    /// The span from `start` to the last consumed token.
    fn since(&self, start: Loc) -> Loc {
        start.to(self.token(self.at.saturating_sub(1)).loc)
    }

    /// Whether the next token follows the last one without a space.
    fn touches(&self) -> bool {
        self.token(self.at.saturating_sub(1)).loc.end == self.peek().loc.start
    }

    fn is_keyword(&self, word: &str) -> bool {
        ALWAYS_KEYWORDS.contains(&word) || self.keywords.contains(&word)
    }

    /// Whether the next token is this symbol or keyword.
    fn sees(&self, text: &str) -> bool {
        match &self.peek().kind {
            Kind::Symbol(symbol) => *symbol == text,
            Kind::Word(word) => word == text && self.is_keyword(word),
            _ => false,
        }
    }

    fn eat(&mut self, text: &str) -> bool {
        let found = self.sees(text);
        self.at += usize::from(found);
        found
    }

    fn expect(&mut self, text: &str) -> Parsed<()> {
        if self.eat(text) { Ok(()) } else { Err(self.unexpected(&format!("`{text}`"))) }
    }

    fn name(&mut self) -> Parsed<String> {
        match &self.peek().kind {
            Kind::Word(word) if !self.is_keyword(word) => {
                self.advance();
                Ok(word.clone())
            }
            _ => Err(self.unexpected("a name")),
        }
    }

    fn unexpected(&self, wanted: &str) -> SyntaxError {
        let token = self.peek();
        let found = match &token.kind {
            Kind::Invalid(message, remedy) => return error(token.loc, message, remedy),
            Kind::Word(word) if self.is_keyword(word) => format!("the keyword `{word}`"),
            Kind::Word(_) => "a name".to_owned(),
            Kind::Symbol(symbol) => format!("`{symbol}`"),
            Kind::Number(_) => "a number".to_owned(),
            Kind::Text(_) | Kind::TemplateStart | Kind::TemplateEnd => "a string".to_owned(),
            Kind::End => "the end of the policy".to_owned(),
        };
        let remedy = match token.kind {
            Kind::Symbol("&") => "there is no `&&`: put each condition on a line of its own",
            Kind::Symbol("|") => "there is no `||`: write one case for each alternative",
            Kind::Symbol("/") => "comments start with `#`",
            _ => "correct the syntax here, or close a bracket that is open above",
        };
        error(token.loc, &format!("expected {wanted}, found {found}"), remedy)
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        let depth = self.depth;
        let parsed = self.deepen().and_then(|()| parse(self));
        self.depth = depth;
        parsed
    }

    /// Adds one nesting level, which lasts until the enclosing `nested` call returns.
    fn deepen(&mut self) -> Parsed<()> {
        self.depth += 1;
        if self.depth > MAX_DEPTH || self.retries > MAX_RETRIES {
            let remedy = "move the inner parts to variables or rules";
            return Err(error(self.peek().loc, "the expression nests too deeply", remedy));
        }
        Ok(())
    }

    /// Tries `first`, then backtracks and tries `second`. If both fail, returns the error of the
    /// one that got further.
    fn either<T>(
        &mut self,
        first: impl FnOnce(&mut Self) -> Parsed<T>,
        second: impl FnOnce(&mut Self) -> Parsed<T>,
    ) -> Parsed<T> {
        let start = self.at;
        first(self).or_else(|one| {
            self.at = start;
            self.retries += 1;
            second(self).map_err(|two| if one.loc.start > two.loc.start { one } else { two })
        })
    }
}

fn error(loc: Loc, message: &str, remedy: &str) -> SyntaxError {
    SyntaxError { loc, message: message.to_owned(), remedy: remedy.to_owned() }
}
