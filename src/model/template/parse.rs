//! A recursive descent parser from a template's text to its syntax tree.

use std::collections::BTreeMap;

use super::{Template, Value, functions, printf::ESCAPES};
use crate::model::{
    Invalid, invalid,
    text::{one_line, shorten},
};

/// Bounds the recursion of the parser, because a stack overflow cannot be caught.
const MAX_NESTING: usize = 32;
const SPACE: [char; 4] = [' ', '\t', '\r', '\n'];

/// A node of the syntax tree.
pub enum Node {
    Text(String),
    /// `{{pipeline}}`
    Action(Pipeline),
    /// `{{if subject}} body {{else}} otherwise {{end}}`, and likewise `with` and `range`.
    Control {
        kind: Control,
        subject: Pipeline,
        body: Vec<Node>,
        otherwise: Vec<Node>,
    },
    /// `{{template "name" pipeline}}`
    Call(String, Option<Pipeline>),
    Break,
    Continue,
}

/// The keyword of a control structure.
#[derive(Clone, Copy, PartialEq)]
pub enum Control {
    If,
    With,
    Range,
}

/// Commands that are joined by `|`, and the variables that take their result.
pub struct Pipeline {
    pub line: usize,
    pub variables: Vec<String>,
    /// True for `=`, and false for `:=`.
    pub is_assignment: bool,
    pub commands: Vec<Command>,
}

/// One stage of a pipeline: a function or a method with its arguments, or a plain value.
pub struct Command {
    pub head: Operand,
    pub arguments: Vec<Operand>,
}

/// A term and the fields or methods after it, as in `$vote.Node`.
pub struct Operand {
    pub term: Term,
    pub members: Vec<String>,
}

/// The start of an operand.
pub enum Term {
    Dot,
    /// The name has no `$`, so that of `$` itself is empty.
    Variable(String),
    Literal(Value),
    Function(&'static str),
    /// A pipeline in parentheses.
    Nested(Pipeline),
}

/// What ended a list of nodes.
#[derive(PartialEq)]
enum Terminator {
    EndOfText,
    End,
    /// The parser has stopped directly after the word `else`.
    Else,
}

/// The state of the parser.
#[derive(Default)]
struct Parser<'a> {
    source: &'a str,
    /// The part of `source` that is not yet consumed.
    rest: &'a str,
    /// The names of the declared variables.
    in_scope: Vec<String>,
    depth: usize,
    is_in_loop: bool,
    defined: BTreeMap<String, Vec<Node>>,
}

/// Parses a whole template. An error starts with its line number.
pub fn template(source: &str) -> Result<Template, Invalid> {
    let mut parser = Parser { source, rest: source, ..Parser::default() };
    match parser.nodes() {
        Ok((body, Terminator::EndOfText)) => Ok(Template { body, defined: parser.defined }),
        Ok(_) => Err(invalid!("line {}: this end or else has no matching if, with or range", parser.line())),
        Err(error) => Err(invalid!("line {}: {error}", parser.line())),
    }
}

impl<'a> Parser<'a> {
    fn line(&self) -> usize {
        1 + self.source[..self.source.len() - self.rest.len()].matches('\n').count()
    }

    /// Consumes white space and `wanted`, if that comes next.
    fn skip(&mut self, wanted: &str) -> bool {
        let Some(rest) = self.rest.trim_start_matches(SPACE).strip_prefix(wanted) else { return false };
        self.rest = rest;
        true
    }

    /// Consumes the characters for which `matches` holds, and returns them.
    fn take_while(&mut self, matches: impl Fn(char) -> bool) -> &'a str {
        let end = self.rest.find(|next| !matches(next)).unwrap_or(self.rest.len());
        let (taken, rest) = self.rest.split_at(end);
        self.rest = rest;
        taken
    }

    /// Consumes an identifier or a keyword, which may be empty.
    fn word(&mut self) -> &'a str {
        self.take_while(|next| next.is_alphanumeric() || next == '_')
    }

    /// The error for when `what` should come next and does not.
    fn expected(&self, what: &str) -> Invalid {
        match self.rest.trim_start() {
            "" => invalid!("expected {what}, but the template ends"),
            rest => invalid!("expected {what} before {:?}", shorten(&one_line(rest), 20)),
        }
    }

    /// Runs `parse` one level deeper.
    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T, Invalid>) -> Result<T, Invalid> {
        if self.depth == MAX_NESTING {
            return Err(invalid!("it nests parentheses or blocks more than {MAX_NESTING} deep"));
        }
        self.depth += 1;
        let parsed = parse(self)?;
        self.depth -= 1;
        Ok(parsed)
    }

    /// Consumes `}}`, or ` -}}` and the white space after it.
    fn close_action(&mut self) -> Result<(), Invalid> {
        if self.rest.starts_with(SPACE) && self.skip("-}}") {
            self.rest = self.rest.trim_start_matches(SPACE);
        } else if !self.skip("}}") {
            return Err(self.expected("}}"));
        }
        Ok(())
    }

    fn is_at_end_of_command(&self) -> bool {
        ["}}", "-}}", "|", ")"].iter().any(|end| self.rest.trim_start_matches(SPACE).starts_with(end))
    }

    /// Parses text and actions up to `end`, `else` or the end of the template.
    fn nodes(&mut self) -> Result<(Vec<Node>, Terminator), Invalid> {
        let mut nodes = Vec::new();
        while let Some((text, action)) = self.rest.split_once("{{") {
            // `{{- ` trims the white space before it.
            let (text, action) = match action.strip_prefix('-') {
                Some(action) if action.starts_with(SPACE) => (text.trim_end_matches(SPACE), action),
                _ => (text, action),
            };
            nodes.push(Node::Text(text.into()));
            let start = action.trim_start_matches(SPACE);
            self.rest = start;
            match self.word() {
                "" if self.skip("/*") => {
                    self.rest = self.rest.split_once("*/").ok_or_else(|| invalid!("a comment is not closed"))?.1;
                    self.close_action()?;
                }
                "end" => {
                    self.close_action()?;
                    return Ok((nodes, Terminator::End));
                }
                "else" => return Ok((nodes, Terminator::Else)),
                "if" => nodes.push(self.control(Control::If)?),
                "with" => nodes.push(self.control(Control::With)?),
                "range" => nodes.push(self.control(Control::Range)?),
                word @ ("break" | "continue") => {
                    if !self.is_in_loop {
                        return Err(invalid!("{word} is outside a range"));
                    }
                    self.close_action()?;
                    nodes.push(if word == "break" { Node::Break } else { Node::Continue });
                }
                word @ ("define" | "block" | "template") => nodes.extend(self.named_template(word)?),
                _ => {
                    self.rest = start;
                    nodes.push(Node::Action(self.pipeline(1)?));
                    self.close_action()?;
                }
            }
        }
        nodes.push(Node::Text(std::mem::take(&mut self.rest).into()));
        Ok((nodes, Terminator::EndOfText))
    }

    fn until_end(&mut self) -> Result<Vec<Node>, Invalid> {
        match self.nested(Self::nodes)? {
            (nodes, Terminator::End) => Ok(nodes),
            _ => Err(self.expected("{{end}}")),
        }
    }

    /// Parses the rest of an `if`, a `with` or a `range`, including its `end`.
    fn control(&mut self, kind: Control) -> Result<Node, Invalid> {
        let outer_scope = self.in_scope.len();
        let was_in_loop = self.is_in_loop;
        let subject = self.pipeline(if kind == Control::Range { 2 } else { 1 })?;
        self.close_action()?;
        self.is_in_loop |= kind == Control::Range;
        let (body, terminator) = self.nested(Self::nodes)?;
        self.is_in_loop = was_in_loop;
        let otherwise = match terminator {
            Terminator::EndOfText => return Err(self.expected("{{end}}")),
            Terminator::End => Vec::new(),
            Terminator::Else
                if kind == Control::If && self.skip("if") || kind == Control::With && self.skip("with") =>
            {
                vec![self.nested(|parser| parser.control(kind))?]
            }
            Terminator::Else => self.close_action().and_then(|()| self.until_end())?,
        };
        self.in_scope.truncate(outer_scope);
        Ok(Node::Control { kind, subject, body, otherwise })
    }

    /// Parses the rest of a `define`, a `template` or a `block`, which is both in one. Returns the call, if there is
    /// one.
    fn named_template(&mut self, word: &str) -> Result<Option<Node>, Invalid> {
        let Term::Literal(Value::Text(name)) = self.term()? else {
            return Err(invalid!("{word} needs a name in quotes"));
        };
        let is_call = word != "define";
        let argument = if is_call && !self.is_at_end_of_command() { Some(self.pipeline(0)?) } else { None };
        self.close_action()?;
        if word != "template" {
            let outer_scope = std::mem::take(&mut self.in_scope);
            let was_in_loop = std::mem::take(&mut self.is_in_loop);
            let body = self.until_end()?;
            self.in_scope = outer_scope;
            self.is_in_loop = was_in_loop;
            if self.defined.insert(name.to_string(), body).is_some() {
                return Err(invalid!("{name:?} is defined twice"));
            }
        }
        Ok(if is_call { Some(Node::Call(name.to_string(), argument)) } else { None })
    }

    /// Parses a pipeline that may set up to `max_variables` variables.
    fn pipeline(&mut self, max_variables: usize) -> Result<Pipeline, Invalid> {
        let start = self.rest;
        let line = self.line();
        let mut variables = Vec::new();
        while variables.len() < max_variables && (variables.is_empty() || self.skip(",")) && self.skip("$") {
            variables.push(self.word().to_owned());
        }
        let is_assignment = !variables.is_empty() && self.skip("=");
        if is_assignment {
            variables.iter().try_for_each(|name| self.declared_variable(name).map(drop))?;
        } else if variables.is_empty() || !self.skip(":=") {
            // Neither `=` nor `:=` follows, so the variable was the first operand.
            self.rest = start;
            variables.clear();
        }
        let mut commands = vec![self.command()?];
        while self.skip("|") {
            commands.push(self.command()?);
        }
        self.in_scope.extend(variables.clone());
        Ok(Pipeline { line, variables, is_assignment, commands })
    }

    fn command(&mut self) -> Result<Command, Invalid> {
        let head = self.operand()?;
        let mut arguments = Vec::new();
        while !self.is_at_end_of_command() {
            if !self.rest.starts_with(SPACE) {
                return Err(self.expected("}} or a space"));
            }
            arguments.push(self.operand()?);
        }
        Ok(Command { head, arguments })
    }

    fn declared_variable(&self, variable: &str) -> Result<String, Invalid> {
        let is_known = variable.is_empty() || self.in_scope.iter().any(|known| known == variable);
        if is_known { Ok(variable.into()) } else { Err(invalid!("the variable ${variable} has not been declared")) }
    }

    /// The text after the next character, if that is the dot before the name of a field or a method.
    fn after_member_dot(&self) -> Option<&'a str> {
        self.rest.strip_prefix('.').filter(|name| name.starts_with(|first: char| first.is_alphabetic() || first == '_'))
    }

    fn operand(&mut self) -> Result<Operand, Invalid> {
        let term = self.term()?;
        let mut members = Vec::new();
        while let Some(name) = self.after_member_dot() {
            self.rest = name;
            members.push(self.word().into());
        }
        Ok(Operand { term, members })
    }

    fn term(&mut self) -> Result<Term, Invalid> {
        self.rest = self.rest.trim_start_matches(SPACE);
        let after_sign = self.rest.trim_start_matches(['+', '-']).trim_start_matches('.');
        if after_sign.starts_with(|first: char| first.is_ascii_digit()) {
            return self.number().map(Term::Literal);
        }
        Ok(match self.rest.chars().next() {
            Some('.') if self.after_member_dot().is_some() || self.skip(".") => Term::Dot,
            Some('$') if self.skip("$") => {
                let name = self.word();
                Term::Variable(self.declared_variable(name)?)
            }
            Some('(') if self.skip("(") => {
                let nested = self.nested(|parser| parser.pipeline(1))?;
                if self.skip(")") { Term::Nested(nested) } else { return Err(self.expected(")")) }
            }
            Some('\'') => match self.quoted('\'')?.chars().collect::<Vec<_>>()[..] {
                [only] => Term::Literal(Value::Int(only as i64)),
                _ => return Err(invalid!("a string needs double quotes")),
            },
            Some(quote @ ('"' | '`')) => Term::Literal(self.quoted(quote)?.into()),
            _ => match self.word() {
                "" => return Err(self.expected("a value")),
                "nil" => Term::Literal(Value::Nil),
                word @ ("true" | "false") => Term::Literal(Value::Bool(word == "true")),
                word => Term::Function(function_named(word)?),
            },
        })
    }

    fn number(&mut self) -> Result<Value, Invalid> {
        let literal = self.take_while(|next| next.is_ascii_alphanumeric() || "+-._".contains(next));
        let plain = literal.replace('_', "").to_lowercase();
        let (sign, digits) = plain.split_at(usize::from(plain.starts_with(['+', '-'])));
        for (prefix, base) in [("0x", 16), ("0b", 2), ("0o", 8), ("0", 8), ("", 10)] {
            if let Some(digits) = digits.strip_prefix(prefix)
                && let Ok(integer) = i64::from_str_radix(&format!("{sign}{digits}"), base)
            {
                return Ok(Value::Int(integer));
            }
        }
        match plain.parse::<f64>() {
            Ok(float) if float.is_finite() && plain.contains(['.', 'e']) => Ok(Value::Float(float)),
            _ => Err(invalid!("{:?} is not a number", shorten(literal, 20))),
        }
    }

    /// Parses a string or a character literal, starting at its opening `quote`.
    fn quoted(&mut self, quote: char) -> Result<String, Invalid> {
        let mut bytes = Vec::new();
        self.rest = &self.rest[1..];
        loop {
            let next = match self.rest.chars().next() {
                Some(next) if next != '\n' || quote == '`' => next,
                _ => return Err(invalid!("a {quote} is not closed")),
            };
            let (taken, rest) = self.rest.split_at(next.len_utf8());
            self.rest = rest;
            match taken {
                _ if taken.starts_with(quote) => return Ok(String::from_utf8_lossy(&bytes).into()),
                "\\" if quote != '`' => {
                    bytes.extend(self.escape(quote).ok_or_else(|| self.expected("an escape such as n"))?)
                }
                _ => bytes.extend(taken.bytes()),
            }
        }
    }

    /// Parses what follows a backslash, and returns the bytes that it stands for.
    fn escape(&mut self, quote: char) -> Option<Vec<u8>> {
        let letter = self.rest.chars().next()?;
        let code = |digits: std::ops::Range<usize>, base| u32::from_str_radix(self.rest.get(digits)?, base).ok();
        let encode = |character: char| character.to_string().into_bytes();
        let (length, bytes) = match letter {
            '0'..='3' => (3, vec![code(0..3, 8)? as u8]),
            'x' => (3, vec![code(1..3, 16)? as u8]),
            'u' => (5, encode(char::from_u32(code(1..5, 16)?)?)),
            'U' => (9, encode(char::from_u32(code(1..9, 16)?)?)),
            _ if letter == quote => (1, encode(quote)),
            _ => (1, encode(ESCAPES.into_iter().find(|(escape, _)| *escape == letter)?.1)),
        };
        self.rest = &self.rest[length..];
        Some(bytes)
    }
}

fn function_named(word: &str) -> Result<&'static str, Invalid> {
    functions::NAMES.into_iter().find(|name| *name == word).ok_or_else(|| {
        let functions = functions::NAMES.join(", ");
        invalid!("there is no function {word}; the functions are {functions}, and a field starts with a dot")
    })
}
