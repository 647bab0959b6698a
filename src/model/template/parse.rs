//! From a template's text to its tree.

use std::collections::BTreeMap;

use super::{Template, Value, functions, printf::ESCAPES};
use crate::model::{
    Invalid, invalid,
    text::{one_line, shorten},
};

/// The parser recurses, and a stack overflow cannot be caught.
const MAX_NESTING: usize = 32;
const SPACE: [char; 4] = [' ', '\t', '\r', '\n'];

pub enum Node {
    Text(String),
    Action(Pipeline),
    Control { kind: Control, subject: Pipeline, body: Vec<Node>, otherwise: Vec<Node> },
    Call(String, Option<Pipeline>),
    Break,
    Continue,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Control {
    If,
    With,
    Range,
}

pub struct Pipeline {
    pub line: usize,
    pub variables: Vec<String>,
    /// The variables exist already.
    pub is_assignment: bool,
    /// Each has what is called, and its arguments.
    pub commands: Vec<(Operand, Vec<Operand>)>,
}

pub struct Operand {
    pub term: Term,
    pub members: Vec<String>,
}

pub enum Term {
    Dot,
    Variable(String),
    Literal(Value),
    Function(&'static str),
    Nested(Pipeline),
}

#[derive(PartialEq)]
enum Terminator {
    EndOfText,
    End,
    /// What follows the word has not been read.
    Else,
}

#[derive(Default)]
struct Parser<'a> {
    source: &'a str,
    rest: &'a str,
    in_scope: Vec<String>,
    depth: usize,
    is_in_loop: bool,
    defined: BTreeMap<String, Vec<Node>>,
}

pub fn template(source: &str) -> Result<Template, Invalid> {
    let mut parser = Parser { source, rest: source, ..Parser::default() };
    match parser.nodes() {
        Ok((body, Terminator::EndOfText)) => Ok(Template { body, defined: parser.defined }),
        Ok(_) => Err(invalid!("line {}: this end or else belongs to no if, with or range", parser.line())),
        Err(why) => Err(invalid!("line {}: {why}", parser.line())),
    }
}

impl<'a> Parser<'a> {
    fn line(&self) -> usize {
        1 + self.source[..self.source.len() - self.rest.len()].matches('\n').count()
    }

    fn skip(&mut self, wanted: &str) -> bool {
        self.rest.trim_start_matches(SPACE).strip_prefix(wanted).inspect(|rest| self.rest = rest).is_some()
    }

    fn word(&mut self) -> &'a str {
        let word;
        (word, self.rest) = self
            .rest
            .split_at(self.rest.find(|it: char| !it.is_alphanumeric() && it != '_').unwrap_or(self.rest.len()));
        word
    }

    fn expected(&self, what: &str) -> Invalid {
        match self.rest.trim_start() {
            "" => invalid!("the text ends where {what} should come"),
            rest => invalid!("{what} should come before {:?}", shorten(&one_line(rest), 20)),
        }
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T, Invalid>) -> Result<T, Invalid> {
        if self.depth == MAX_NESTING {
            return Err(invalid!("it nests parentheses or blocks more than {MAX_NESTING} deep"));
        }
        self.depth += 1;
        parse(self).inspect(|_| self.depth -= 1)
    }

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

    fn nodes(&mut self) -> Result<(Vec<Node>, Terminator), Invalid> {
        let mut nodes = Vec::new();
        while let Some((text, action)) = self.rest.split_once("{{") {
            let trimming = action.strip_prefix('-').filter(|rest| rest.starts_with(SPACE));
            nodes.push(Node::Text(if trimming.is_some() { text.trim_end_matches(SPACE) } else { text }.into()));
            let start = trimming.unwrap_or(action).trim_start_matches(SPACE);
            self.rest = start;
            let node = match self.word() {
                "" if self.skip("/*") => {
                    self.rest = self.rest.split_once("*/").ok_or_else(|| invalid!("a comment is not closed"))?.1;
                    self.close_action().map(|()| None)?
                }
                "end" => return self.close_action().map(|()| (nodes, Terminator::End)),
                "else" => return Ok((nodes, Terminator::Else)),
                "if" => Some(self.control(Control::If)?),
                "with" => Some(self.control(Control::With)?),
                "range" => Some(self.control(Control::Range)?),
                word @ ("break" | "continue") if !self.is_in_loop => return Err(invalid!("{word} is outside a range")),
                "break" => self.close_action().map(|()| Some(Node::Break))?,
                "continue" => self.close_action().map(|()| Some(Node::Continue))?,
                word @ ("define" | "block" | "template") => self.named_template(word)?,
                _ => {
                    self.rest = start;
                    let pipeline = self.pipeline(1)?;
                    self.close_action().map(|()| Some(Node::Action(pipeline)))?
                }
            };
            nodes.extend(node);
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

    fn control(&mut self, kind: Control) -> Result<Node, Invalid> {
        let (outer_scope, was_in_loop) = (self.in_scope.len(), self.is_in_loop);
        let subject = self.pipeline(if kind == Control::Range { 2 } else { 1 })?;
        self.close_action()?;
        self.is_in_loop |= kind == Control::Range;
        let (body, ending) = self.nested(Self::nodes)?;
        self.is_in_loop = was_in_loop;
        let otherwise = match ending {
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

    /// A `block` is a `define` and a `template` in one.
    fn named_template(&mut self, word: &str) -> Result<Option<Node>, Invalid> {
        let Term::Literal(Value::Text(name)) = self.term()? else {
            return Err(invalid!("{word} needs a name in quotes"));
        };
        let argument = (word != "define" && !self.is_at_end_of_command()).then(|| self.pipeline(0)).transpose()?;
        self.close_action()?;
        if word != "template" {
            let outer = (std::mem::take(&mut self.in_scope), std::mem::take(&mut self.is_in_loop));
            let body = self.until_end()?;
            (self.in_scope, self.is_in_loop) = outer;
            if self.defined.insert(name.to_string(), body).is_some() {
                return Err(invalid!("{name:?} is defined twice"));
            }
        }
        Ok((word != "define").then(|| Node::Call(name.to_string(), argument)))
    }

    fn pipeline(&mut self, most_variables: usize) -> Result<Pipeline, Invalid> {
        let (start, line, mut variables) = (self.rest, self.line(), Vec::new());
        while variables.len() < most_variables && (variables.is_empty() || self.skip(",")) && self.skip("$") {
            variables.push(self.word().to_owned());
        }
        let is_assignment = !variables.is_empty() && self.skip("=");
        if is_assignment {
            variables.iter().try_for_each(|name| self.declared_variable(name).map(drop))?;
        } else if variables.is_empty() || !self.skip(":=") {
            (self.rest, variables) = (start, Vec::new());
        }
        let mut commands = Vec::new();
        while commands.is_empty() || self.skip("|") {
            let (called, mut arguments) = (self.operand()?, Vec::new());
            while !self.is_at_end_of_command() {
                arguments.push(if self.rest.starts_with(SPACE) {
                    self.operand()?
                } else {
                    return Err(self.expected("}} or a space"));
                });
            }
            commands.push((called, arguments));
        }
        self.in_scope.extend(variables.clone());
        Ok(Pipeline { line, variables, is_assignment, commands })
    }

    fn declared_variable(&self, variable: &str) -> Result<String, Invalid> {
        let is_known = variable.is_empty() || self.in_scope.iter().any(|known| known == variable);
        if is_known { Ok(variable.into()) } else { Err(invalid!("the variable ${variable} has not been declared")) }
    }

    fn after_member_dot(&self) -> Option<&'a str> {
        self.rest.strip_prefix('.').filter(|name| name.starts_with(|first: char| first.is_alphabetic() || first == '_'))
    }

    fn operand(&mut self) -> Result<Operand, Invalid> {
        let (term, mut members) = (self.term()?, Vec::new());
        while let Some(name) = self.after_member_dot() {
            self.rest = name;
            members.push(self.word().into());
        }
        Ok(Operand { term, members })
    }

    fn term(&mut self) -> Result<Term, Invalid> {
        self.skip("");
        if self.rest.trim_start_matches(['+', '-']).trim_start_matches('.').starts_with(|it: char| it.is_ascii_digit())
        {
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
                _ => return Err(invalid!("text goes in double quotes")),
            },
            Some(quote @ ('"' | '`')) => Term::Literal(self.quoted(quote)?.into()),
            _ => match self.word() {
                "" => return Err(self.expected("a value")),
                "nil" => Term::Literal(Value::Nil),
                word @ ("true" | "false") => Term::Literal(Value::Bool(word == "true")),
                word => Term::Function(functions::NAMES.into_iter().find(|name| *name == word).ok_or_else(|| {
                    invalid!(
                        "there is no function {word}; there are {}, and a field starts with a dot",
                        functions::NAMES.join(", ")
                    )
                })?),
            },
        })
    }

    fn number(&mut self) -> Result<Value, Invalid> {
        let written;
        (written, self.rest) = self.rest.split_at(
            self.rest.find(|it: char| !it.is_ascii_alphanumeric() && !"+-._".contains(it)).unwrap_or(self.rest.len()),
        );
        let plain = written.replace('_', "").to_lowercase();
        let (sign, digits) = plain.split_at(usize::from(plain.starts_with(['+', '-'])));
        let whole = [("0x", 16), ("0b", 2), ("0o", 8), ("0", 8), ("", 10)].into_iter().find_map(|(prefix, base)| {
            i64::from_str_radix(&format!("{sign}{}", digits.strip_prefix(prefix)?), base).ok()
        });
        let fraction = || plain.parse().ok().filter(|number: &f64| number.is_finite() && plain.contains(['.', 'e']));
        whole
            .map(Value::Int)
            .or_else(|| fraction().map(Value::Float))
            .ok_or_else(|| invalid!("{:?} is not a number", shorten(written, 20)))
    }

    fn quoted(&mut self, quote: char) -> Result<String, Invalid> {
        let mut bytes = Vec::new();
        self.rest = &self.rest[1..];
        loop {
            let next = self.rest.chars().next().filter(|it| *it != '\n' || quote == '`');
            let (taken, rest) = self.rest.split_at(next.ok_or_else(|| invalid!("a {quote} is not closed"))?.len_utf8());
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

    /// What follows a backslash.
    fn escape(&mut self, quote: char) -> Option<Vec<u8>> {
        let letter = self.rest.chars().next()?;
        let code = |digits: std::ops::Range<usize>, base| u32::from_str_radix(self.rest.get(digits)?, base).ok();
        let encode = |character: char| character.to_string().into_bytes();
        let (length, bytes) = match letter {
            '0'..='3' => (3, vec![code(0..3, 8)? as u8]),
            'x' => (3, vec![code(1..3, 16)? as u8]),
            'u' => (5, encode(char::from_u32(code(1..5, 16)?)?)),
            'U' => (9, encode(char::from_u32(code(1..9, 16)?)?)),
            _ => (1, encode(ESCAPES.into_iter().chain([(quote, quote)]).find(|(its, _)| *its == letter)?.1)),
        };
        self.rest = &self.rest[length..];
        Some(bytes)
    }
}
