//! Go's regular-expression syntax, translated for the regex crate.
//!
//! The two look alike, but in Go `\d`, `\w`, `\s` and `\b` are ASCII, a stray `{` is a literal,
//! and `[`, `&&`, `--` and `~~` mean nothing special inside a class.

use std::fmt::Write;

/// A prefix for capture group names, because in Go a name may start with a digit.
pub const GROUP_PREFIX: &str = "_";
const MAX_REPEAT: u32 = 1000;

/// Translates a Go pattern. `None` if Go would reject it.
pub fn translate(pattern: &str) -> Option<String> {
    let mut scanner = Scanner { rest: pattern, out: String::new() };
    let (mut repeatable, mut was_repeat, mut open_groups) = (false, false, 0_usize);
    while let Some(c) = scanner.next() {
        let counted = if c == '{' { scanner.repetition()? } else { None };
        let repeats = counted.is_some() || matches!(c, '*' | '+' | '?');
        if repeats && !repeatable {
            return None;
        }
        let could_repeat = std::mem::replace(&mut repeatable, !repeats && c != '|') || was_repeat;
        was_repeat = repeats;
        match c {
            _ if repeats => {
                scanner.out += &counted.unwrap_or_else(|| c.to_string());
                if scanner.eat("?") {
                    scanner.out.push('?');
                }
            }
            '\\' => scanner.escape()?,
            '[' => scanner.class()?,
            '(' => {
                let opens = scanner.group()?;
                open_groups += usize::from(opens);
                repeatable = !opens && could_repeat;
            }
            ')' => {
                open_groups = open_groups.checked_sub(1)?;
                scanner.out.push(c);
            }
            '|' | '.' | '^' | '$' => scanner.out.push(c),
            literal => scanner.literal(literal),
        }
    }
    (open_groups == 0).then_some(scanner.out)
}

/// An escape that matches only `c`, inside or outside a class.
pub fn literal(c: char) -> String {
    format!("\\x{{{:x}}}", u32::from(c))
}

struct Scanner<'a> {
    rest: &'a str,
    out: String,
}

impl<'a> Scanner<'a> {
    fn next(&mut self) -> Option<char> {
        let mut chars = self.rest.chars();
        chars.next().inspect(|_| self.rest = chars.as_str())
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).inspect(|rest| self.rest = rest).is_some()
    }

    fn until(&mut self, end: &str) -> Option<&'a str> {
        let (taken, rest) = self.rest.split_once(end)?;
        self.rest = rest;
        Some(taken)
    }

    fn literal(&mut self, c: char) {
        self.out += &literal(c);
    }

    /// After `{`: the whole repetition, or `Some(None)` if the brace is a literal.
    #[expect(
        clippy::option_option,
        reason = "the outer one is the module's `None` for an invalid pattern"
    )]
    fn repetition(&mut self) -> Option<Option<String>> {
        let Some((inner, rest)) = self.rest.split_once('}') else { return Some(None) };
        let is_count = |text: &str| {
            !text.is_empty()
                && text.bytes().all(|b| b.is_ascii_digit())
                && (text == "0" || !text.starts_with('0'))
        };
        let (least, most) = inner.split_once(',').unwrap_or((inner, ""));
        if !is_count(least) || !(most.is_empty() || is_count(most)) {
            return Some(None);
        }
        self.rest = rest;
        let fits = |count: &str| {
            count.is_empty() || count.parse::<u32>().is_ok_and(|count| count <= MAX_REPEAT)
        };
        (fits(least) && fits(most)).then(|| Some(format!("{{{inner}}}")))
    }

    /// After `(`: whether a group opens, which it does not for flags such as `(?i)`.
    fn group(&mut self) -> Option<bool> {
        if self.eat("?P<") || self.eat("?<") {
            let name = self.until(">").filter(|name| !name.is_empty())?;
            name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_').then_some(())?;
            let _ = write!(self.out, "(?P<{GROUP_PREFIX}{name}>");
        } else if self.eat("?") {
            let (flags, rest) = self.rest.split_at(self.rest.find([':', ')'])?);
            flags.chars().all(|flag| "imsU-".contains(flag)).then_some(())?;
            self.rest = rest;
            let end = self.next()?;
            if !flags.is_empty() || end == ':' {
                let _ = write!(self.out, "(?{flags}{end}");
            }
            return Some(end == ':');
        } else {
            self.out.push('(');
        }
        Some(true)
    }

    fn escape(&mut self) -> Option<()> {
        let anchors = [("A", "\\A"), ("z", "\\z"), ("b", "(?-u:\\b)"), ("B", "(?-u:\\B)")];
        if let Some((_, anchor)) = anchors.into_iter().find(|(letter, _)| self.eat(letter)) {
            self.out += anchor;
        } else if self.eat("Q") {
            let text = self.until("\\E").unwrap_or_else(|| std::mem::take(&mut self.rest));
            text.chars().for_each(|c| self.literal(c));
        } else if !self.named_class()? {
            let c = self.escaped_char()?;
            self.literal(c);
        }
        Some(())
    }

    /// After a backslash: writes `\d`, `\pL` and the like, if one follows.
    fn named_class(&mut self) -> Option<bool> {
        let Some(letter) = self.rest.chars().next().filter(|c| "dDsSwWpP".contains(*c)) else {
            return Some(false);
        };
        self.next();
        let not = if letter.is_ascii_uppercase() { "^" } else { "" };
        let members = match letter.to_ascii_lowercase() {
            'd' => "0-9".to_owned(),
            's' => "\\t\\n\\f\\r ".to_owned(),
            'w' => "0-9A-Za-z_".to_owned(),
            _ => {
                let name = if self.eat("{") {
                    self.until("}")?.to_owned()
                } else {
                    self.next()?.to_string()
                };
                let (class, name) =
                    name.strip_prefix('^').map_or(('p', name.as_str()), |name| ('P', name));
                name.chars().all(|c| c.is_ascii_alphabetic() || c == '_').then_some(())?;
                format!("\\{class}{{{name}}}")
            }
        };
        let _ = write!(self.out, "[{not}{members}]");
        Some(true)
    }

    /// After a backslash: the one character that it stands for.
    fn escaped_char(&mut self) -> Option<char> {
        let is_octal = |c: char| c.is_digit(8);
        match self.next()? {
            'a' => Some('\x07'),
            'f' => Some('\x0c'),
            'n' => Some('\n'),
            'r' => Some('\r'),
            't' => Some('\t'),
            'v' => Some('\x0b'),
            'x' => {
                let digits = if self.eat("{") {
                    self.until("}")?.to_owned()
                } else {
                    [self.next()?, self.next()?].iter().collect()
                };
                char::from_u32(
                    u32::from_str_radix(&digits, 16).ok().filter(|_| !digits.starts_with('+'))?,
                )
            }
            // A lone `\1` would be a backreference.
            first @ '0'..='7' if first == '0' || self.rest.starts_with(is_octal) => {
                let mut code = first.to_digit(8)?;
                for _ in 0..2 {
                    if self.rest.starts_with(is_octal) {
                        code = code * 8 + self.next()?.to_digit(8)?;
                    }
                }
                char::from_u32(code)
            }
            other => Some(other).filter(|c| c.is_ascii() && !c.is_ascii_alphanumeric()),
        }
    }

    fn class(&mut self) -> Option<()> {
        let open = if self.eat("^") { "[^" } else { "[" };
        self.out += open;
        let mut first = true;
        while std::mem::take(&mut first) || !self.eat("]") {
            if self.rest.starts_with("[:") && self.rest.get(2..)?.contains(":]") {
                self.eat("[:");
                let name = self.until(":]")?;
                let known = "alnum alpha ascii blank cntrl digit graph lower print punct space upper word xdigit";
                known.split(' ').find(|known| *known == name.strip_prefix('^').unwrap_or(name))?;
                let _ = write!(self.out, "[:{name}:]");
                continue;
            }
            let low = match self.next()? {
                '\\' if self.named_class()? => continue,
                '\\' => self.escaped_char()?,
                plain => plain,
            };
            self.literal(low);
            if !self.rest.starts_with("-]") && self.eat("-") {
                let high = match self.next()? {
                    '\\' => self.escaped_char()?,
                    plain => plain,
                };
                (low <= high).then(|| self.out.push('-'))?;
                self.literal(high);
            }
        }
        self.out.push(']');
        Some(())
    }
}
