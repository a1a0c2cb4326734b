//! An expression of the generated module.

#[derive(Clone, Debug)]
pub struct Expr {
    pub text: String,
    pub depth: usize,
    pub form: Form,
    /// Whether this is a variable, or an array or object that contains one.
    pub is_pattern: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Variable,
    Literal,
    /// Any other expression. It may be undefined.
    Computed,
}

impl Expr {
    pub fn literal(text: impl Into<String>) -> Self {
        Self { text: text.into(), depth: 1, form: Form::Literal, is_pattern: false }
    }

    pub fn variable(text: impl Into<String>) -> Self {
        Self { text: text.into(), depth: 1, form: Form::Variable, is_pattern: true }
    }

    pub fn computed(text: impl Into<String>, depth: usize) -> Self {
        Self { text: text.into(), depth, form: Form::Computed, is_pattern: false }
    }

    pub fn joined(open: &str, parts: &[Expr], separator: &str, close: &str) -> Self {
        let texts: Vec<&str> = parts.iter().map(|part| part.text.as_str()).collect();
        let depth = parts.iter().map(|part| part.depth).max().unwrap_or(0);
        Self::computed(format!("{open}{}{close}", texts.join(separator)), depth + 1)
    }

    pub fn array(items: &[Expr]) -> Self {
        Self::joined("[", items, ", ", "]").holding(items)
    }

    pub fn holding(self, members: &[Expr]) -> Self {
        Self { is_pattern: members.iter().any(|member| member.is_pattern), ..self }
    }

    pub fn call(function: &str, args: &[Expr]) -> Self {
        let call = Self::joined(&format!("{function}("), args, ", ", ")");
        Self { depth: call.depth + 1, ..call }
    }

    pub fn equals(self, other: Expr) -> Self {
        Self::joined("(", &[self, other], " == ", ")")
    }

    pub fn at(self, key: &Expr) -> Self {
        // regorus's scheduler assumes that `a[k]` may bind `k`, and runs it too early. Write
        // `a[[k][0]]` instead.
        if key.form == Form::Variable {
            return self.at(&Self::array(std::slice::from_ref(key)).at(&Self::literal("0")));
        }
        let by_name = key.form == Form::Literal && key.text.starts_with('"');
        Self::computed(format!("{}[{}]", self.text, key.text), self.depth + usize::from(!by_name))
    }
}
