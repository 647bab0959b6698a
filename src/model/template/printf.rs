//! Go's `fmt.Sprintf`, with its way of showing a mistake in place of failing.

use std::fmt::Write;

use super::{Value, check_length, value::with_go_exponent};
use crate::model::Invalid;

#[derive(Clone, Copy)]
struct Verb<'a> {
    flags: &'a str,
    width: usize,
    precision: Option<usize>,
    letter: char,
}

struct Formatter<'a> {
    rest: &'a str,
    arguments: &'a [Value],
    next: usize,
    is_reordered: bool,
}

pub fn printf(format: &str, arguments: &[Value]) -> Result<String, Invalid> {
    let (mut formatter, mut text) =
        (Formatter { rest: format, arguments, next: 0, is_reordered: false }, String::new());
    while let Some((plain, rest)) = formatter.rest.split_once('%') {
        formatter.rest = rest;
        text += plain;
        text += &formatter.directive()?;
        check_length(text.len())?;
    }
    text += formatter.rest;
    if let Some(extra @ [_, ..]) = arguments.get(formatter.next..).filter(|_| !formatter.is_reordered) {
        for (at, argument) in extra.iter().enumerate() {
            let _ = write!(text, "{}{}={argument}", if at == 0 { "%!(EXTRA " } else { ", " }, argument.type_name());
            check_length(text.len())?;
        }
        text.push(')');
    }
    Ok(text)
}

impl<'a> Formatter<'a> {
    fn directive(&mut self) -> Result<String, Invalid> {
        let (flags, width) = (self.take(|it| "+-# 0".contains(it)), self.number());
        let precision = self.skip('.').then(|| self.number().unsigned_abs() as usize);
        check_length((width.unsigned_abs() as usize).max(precision.unwrap_or(0)).saturating_mul(2))?;
        if self.skip('[') {
            let position = self.take(|it| it.is_ascii_digit()).parse::<usize>().unwrap_or(0);
            (self.next, self.is_reordered) = (position.wrapping_sub(1), true);
            self.skip(']');
        }
        let Some(letter) = self.rest.chars().next() else { return Ok("%!(NOVERB)".into()) };
        self.skip(letter);
        let verb = Verb {
            flags: if width < 0 { "-" } else { flags },
            width: width.unsigned_abs() as usize,
            precision,
            letter,
        };
        match letter {
            '%' => Ok("%".into()),
            _ => self.argument().map_or(Ok(format!("%!{letter}(MISSING)")), |argument| verb.apply(argument)),
        }
    }

    fn argument(&mut self) -> Option<&'a Value> {
        self.arguments.get(self.next).inspect(|_| self.next += 1)
    }

    fn number(&mut self) -> i64 {
        match self.skip('*').then(|| self.argument()) {
            Some(Some(Value::Int(number))) => *number,
            _ => self.take(|it| it.is_ascii_digit()).parse().unwrap_or(0),
        }
    }

    fn take(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(self.rest.find(|it| !belongs(it)).unwrap_or(self.rest.len()));
        taken
    }

    fn skip(&mut self, wanted: char) -> bool {
        self.rest.strip_prefix(wanted).inspect(|rest| self.rest = rest).is_some()
    }
}

impl Verb<'_> {
    fn apply(self, value: &Value) -> Result<String, Invalid> {
        let mut length = 0;
        let part = |part: &Value| {
            let text = self.apply(part)?;
            length += text.len();
            check_length(length).map(|()| text)
        };
        if self.letter != 'T'
            && let Some(joined) = value.join(part)
        {
            return joined;
        }
        let (sign, text) = self
            .number(value)
            .or_else(|| Some(("", self.text(value)?)))
            .unwrap_or_else(|| ("", format!("%!{}({}={value})", self.letter, value.type_name())));
        let gap = self.width.saturating_sub(sign.len() + text.chars().count());
        Ok(match (self.flags.contains('-'), self.flags.contains('0')) {
            (true, _) => format!("{sign}{text}{:gap$}", ""),
            (_, true) => format!("{sign}{:0<gap$}{text}", ""),
            _ => format!("{:gap$}{sign}{text}", ""),
        })
    }

    /// Its sign, and its digits.
    fn number(self, value: &Value) -> Option<(&'static str, String)> {
        let (is_negative, digits) = match (value, self.letter) {
            (Value::Int(number), 'v') | (Value::Int(number) | Value::Duration(number), 'd' | 'x' | 'X' | 'o' | 'b') => {
                let (size, least) = (number.unsigned_abs(), self.precision.unwrap_or(0));
                let (prefix, digits) = match self.letter {
                    'x' => ("0x", format!("{size:0least$x}")),
                    'X' => ("0X", format!("{size:0least$X}")),
                    'o' => ("0", format!("{size:0least$o}")),
                    'b' => ("0b", format!("{size:0least$b}")),
                    _ => ("", format!("{size:0least$}")),
                };
                (*number < 0, if self.flags.contains('#') { prefix.to_owned() + &digits } else { digits })
            }
            (Value::Float(number), 'f' | 'F' | 'e' | 'g' | 'v') => {
                let (size, places) = (number.abs(), self.precision.unwrap_or(6));
                let digits = match (self.letter, self.precision) {
                    ('f' | 'F', _) => format!("{size:.places$}"),
                    ('e', _) => with_go_exponent(&format!("{size:.places$e}")),
                    (_, Some(digits)) => {
                        Value::Float(format!("{size:.*e}", digits.max(1) - 1).parse().ok()?).to_string()
                    }
                    _ => Value::Float(size).to_string(),
                };
                (*number < 0.0, digits)
            }
            _ => return None,
        };
        let positive = ["+", " "].into_iter().find(|sign| self.flags.contains(sign) && self.letter != 'v');
        Some((if is_negative { "-" } else { positive.unwrap_or("") }, digits))
    }

    fn text(self, value: &Value) -> Option<String> {
        let cut = || value.to_string().chars().take(self.precision.unwrap_or(usize::MAX)).collect::<String>();
        let character =
            |code: &i64| u32::try_from(*code).ok().and_then(char::from_u32).unwrap_or(char::REPLACEMENT_CHARACTER);
        Some(match (value, self.letter) {
            (_, 'T') => value.type_name().into(),
            (_, 'v') | (Value::Bool(_), 't') | (Value::Text(_) | Value::Time(_) | Value::Duration(_), 's') => cut(),
            (Value::Text(_) | Value::Time(_) | Value::Duration(_), 'q') => quoted(&cut(), '"'),
            (Value::Text(_), 'x') => cut().bytes().map(|byte| format!("{byte:02x}")).collect(),
            (Value::Text(_), 'X') => cut().bytes().map(|byte| format!("{byte:02X}")).collect(),
            (Value::Int(code), 'c') => character(code).into(),
            (Value::Int(code), 'q') => quoted(&character(code).to_string(), '\''),
            (Value::Int(code), 'U') => format!("U+{code:04X}"),
            _ => return None,
        })
    }
}

/// The letters after a backslash, and what they stand for.
pub const ESCAPES: [(char, char); 8] =
    [('a', '\x07'), ('b', '\x08'), ('f', '\x0c'), ('n', '\n'), ('r', '\r'), ('t', '\t'), ('v', '\x0b'), ('\\', '\\')];

fn quoted(text: &str, quote: char) -> String {
    let spell = |character: char| match ESCAPES.iter().find(|(_, it)| *it == character) {
        Some((letter, _)) => format!("\\{letter}"),
        None if character == quote => format!("\\{quote}"),
        None if character.is_ascii_control() => format!("\\x{:02x}", character as u32),
        None if character.is_control() || character.is_whitespace() && character != ' ' => {
            format!("\\u{:04x}", character as u32)
        }
        None => character.into(),
    };
    format!("{quote}{}{quote}", text.chars().map(spell).collect::<String>())
}
