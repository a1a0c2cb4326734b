//! The lexer: splits Rego text into tokens.

use crate::rego::source::Loc;
use crate::rego::{Value, value};

const SYMBOLS: [&str; 25] = [
    ":=", "==", "!=", "<=", ">=", "=", "<", ">", "+", "-", "*", "/", "%", "&", "|", "(", ")", "[",
    "]", "{", "}", ",", ";", ":", ".",
];
const MAX_TEMPLATE_DEPTH: usize = 16;

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Word(String),
    Number(Value),
    Text(String),
    Symbol(&'static str),
    /// A template string is `TemplateStart`, then `Text` and braced code in turn, then `TemplateEnd`.
    TemplateStart,
    TemplateEnd,
    /// A lexical error: the message and the remedy.
    Invalid(&'static str, &'static str),
    End,
}

#[derive(Clone, Debug)]
pub struct Token {
    pub kind: Kind,
    pub loc: Loc,
    /// The token's column, if it is the first on its line.
    pub indent: Option<usize>,
}

pub fn tokens(source: usize, text: &str) -> Vec<Token> {
    let mut lexer = Lexer { source, text, at: 0, line_start: Some(0), tokens: Vec::new() };
    while lexer.token(0) {}
    let end = text.trim_end().len();
    let loc = Loc { source, start: end.saturating_sub(1), end };
    lexer.tokens.push(Token { kind: Kind::End, loc, indent: Some(0) });
    lexer.tokens
}

struct Lexer<'a> {
    source: usize,
    text: &'a str,
    at: usize,
    /// The offset of the current line's start. `None` once the line has a token.
    line_start: Option<usize>,
    tokens: Vec<Token>,
}

impl<'a> Lexer<'a> {
    fn rest(&self) -> &'a str {
        self.text.get(self.at..).unwrap_or_default()
    }

    fn eat(&mut self, prefix: &str) -> bool {
        let found = self.rest().starts_with(prefix);
        if found {
            self.at += prefix.len();
        }
        found
    }

    fn eat_while(&mut self, keep: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let (taken, _) = rest.split_at(rest.find(|c| !keep(c)).unwrap_or(rest.len()));
        self.at += taken.len();
        taken
    }

    fn next_char(&mut self) -> Option<char> {
        self.rest().chars().next().inspect(|c| self.at += c.len_utf8())
    }

    fn push(&mut self, start: usize, kind: Kind) {
        let indent = self.line_start.take().map(|line| start.saturating_sub(line));
        let loc = Loc { source: self.source, start, end: self.at };
        self.tokens.push(Token { kind, loc, indent });
    }

    /// Reads one token, or a whole template. False at the end of the text.
    fn token(&mut self, depth: usize) -> bool {
        loop {
            self.eat_while(|c| matches!(c, ' ' | '\t' | '\r'));
            if self.eat("#") {
                self.eat_while(|c| c != '\n');
            } else if self.eat("\n") {
                self.line_start = Some(self.at);
            } else {
                break;
            }
        }
        let start = self.at;
        let rest = self.rest();
        let digit = |text: &str| text.starts_with(|c: char| c.is_ascii_digit());
        let kind = if rest.is_empty() {
            return false;
        } else if digit(rest) || rest.strip_prefix('.').is_some_and(digit) {
            self.number()
        } else if rest.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_') {
            Kind::Word(self.eat_while(is_word).to_owned())
        } else if self.eat("\"") {
            self.quoted('"', false).0
        } else if self.eat("`") {
            self.quoted('`', false).0
        } else if let Some(quote) = ['"', '`'].into_iter().find(|q| self.eat(&format!("${q}"))) {
            self.push(start, Kind::TemplateStart);
            self.template(quote, depth)
        } else if let Some(symbol) = SYMBOLS.into_iter().find(|symbol| self.eat(symbol)) {
            Kind::Symbol(symbol)
        } else {
            match self.next_char() {
                Some('\'' | '\u{2018}' | '\u{2019}' | '\u{201c}' | '\u{201d}') => {
                    Kind::Invalid("this kind of quote is not Rego", "put strings in \"...\"")
                }
                Some('!') => Kind::Invalid("`!` is not Rego", "write `not`"),
                Some(c) if c.is_whitespace() => {
                    Kind::Invalid("a special space character", "retype it as a plain space")
                }
                _ => Kind::Invalid("a character that Rego does not use", "remove or quote it"),
            }
        };
        self.push(start, kind);
        true
    }

    fn number(&mut self) -> Kind {
        let start = self.at;
        self.eat_while(|c| c.is_ascii_digit());
        if self.eat(".") {
            self.eat_while(|c| c.is_ascii_digit());
        }
        if self.eat("e") || self.eat("E") {
            let _ = self.eat("-") || self.eat("+");
        }
        self.eat_while(is_word);
        let text = self.text.get(start..self.at).unwrap_or_default();
        let zero = if text.starts_with('.') { "0" } else { "" };
        match value::parse_number(&format!("{zero}{text}")) {
            Some(number) => Kind::Number(number),
            None => Kind::Invalid("not a number", "write it as JSON does, or quote it"),
        }
    }

    /// Reads string text up to the closing quote or, in a template, a `{`. Gives `true` for `{`.
    fn quoted(&mut self, quote: char, template: bool) -> (Kind, bool) {
        let mut text = String::new();
        let at_brace = loop {
            if template && self.eat("\\{") {
                text.push('{');
                continue;
            }
            if self.rest().is_empty() || (quote == '"' && self.rest().starts_with('\n')) {
                return (Kind::Invalid("the string does not end", "add the closing quote"), false);
            }
            match self.next_char() {
                Some('{') if template => break true,
                Some('\\') if quote == '"' => {
                    text.extend(Some('\\').into_iter().chain(self.next_char()))
                }
                Some(c) if c != quote => text.push(c),
                _ => break false,
            }
        };
        if quote == '`' {
            return (Kind::Text(text), at_brace);
        }
        let kind = serde_json::from_str(&format!("\"{text}\"")).map_or(
            Kind::Invalid(
                "the string has an invalid escape or a raw control character",
                "double the backslash, or use a `raw string`",
            ),
            Kind::Text,
        );
        (kind, at_brace)
    }

    /// Pushes the parts of a template, and returns the token that ends it.
    fn template(&mut self, quote: char, depth: usize) -> Kind {
        if depth >= MAX_TEMPLATE_DEPTH {
            return Kind::Invalid("templates nest too deeply", "move the inner ones to variables");
        }
        loop {
            let start = self.at;
            let (text, at_brace) = self.quoted(quote, true);
            self.push(start, text);
            if !at_brace {
                return Kind::TemplateEnd;
            }
            self.push(self.at.saturating_sub(1), Kind::Symbol("{"));
            let mut open = 1_usize;
            while open > 0 {
                if !self.token(depth + 1) {
                    return Kind::Invalid("a `{` in the template is not closed", "add `}`");
                }
                match self.tokens.last().map(|token| &token.kind) {
                    Some(Kind::Symbol("{")) => open += 1,
                    Some(Kind::Symbol("}")) => open -= 1,
                    _ => {}
                }
            }
        }
    }
}

fn is_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}
