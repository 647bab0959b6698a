//! Go's `fmt.Sprintf`. As in Go, a mistake does not fail, but shows in the output, as in `%!d(string=a)`.

use std::fmt::Write;

use super::{RenderError, Value, check_length, value::with_go_exponent};

/// One parsed directive, such as `%-8.2s`.
#[derive(Clone, Copy)]
struct Verb<'a> {
    flags: &'a str,
    width: usize,
    precision: Option<usize>,
    letter: char,
}

/// The position in the format string and in the arguments.
struct Formatter<'a> {
    rest: &'a str,
    arguments: &'a [Value],
    /// The index of the next argument.
    next: usize,
    /// An explicit index such as `%[2]d` was used, so unused arguments are no mistake.
    is_reordered: bool,
}

/// Fails only if the output would be too long.
pub fn printf(format: &str, arguments: &[Value]) -> Result<String, RenderError> {
    let mut formatter = Formatter { rest: format, arguments, next: 0, is_reordered: false };
    let mut text = String::new();
    while let Some((plain, rest)) = formatter.rest.split_once('%') {
        formatter.rest = rest;
        text += plain;
        text += &formatter.directive()?;
        check_length(text.len())?;
    }
    text += formatter.rest;
    if !formatter.is_reordered
        && let Some(extra @ [_, ..]) = arguments.get(formatter.next..)
    {
        for (at, argument) in extra.iter().enumerate() {
            let _ = write!(text, "{}{}={argument}", if at == 0 { "%!(EXTRA " } else { ", " }, argument.type_name());
            check_length(text.len())?;
        }
        text.push(')');
    }
    Ok(text)
}

impl<'a> Formatter<'a> {
    /// Parses what follows a `%`, and formats its argument.
    fn directive(&mut self) -> Result<String, RenderError> {
        let flags = self.take_while(|next| "+-# 0".contains(next));
        let width = self.number();
        let precision = if self.skip('.') { Some(self.number().unsigned_abs() as usize) } else { None };
        check_length((width.unsigned_abs() as usize).max(precision.unwrap_or(0)).saturating_mul(2))?;
        if self.skip('[') {
            let position = self.take_while(|next| next.is_ascii_digit()).parse::<usize>().unwrap_or(0);
            self.next = position.wrapping_sub(1);
            self.is_reordered = true;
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
        let argument = self.arguments.get(self.next)?;
        self.next += 1;
        Some(argument)
    }

    /// Parses a width or a precision: digits, or `*` for the next argument.
    fn number(&mut self) -> i64 {
        if self.skip('*')
            && let Some(Value::Int(number)) = self.argument()
        {
            return *number;
        }
        self.take_while(|next| next.is_ascii_digit()).parse().unwrap_or(0)
    }

    /// Consumes the characters for which `matches` holds, and returns them.
    fn take_while(&mut self, matches: impl Fn(char) -> bool) -> &'a str {
        let end = self.rest.find(|next| !matches(next)).unwrap_or(self.rest.len());
        let (taken, rest) = self.rest.split_at(end);
        self.rest = rest;
        taken
    }

    /// Consumes `wanted`, if it comes next.
    fn skip(&mut self, wanted: char) -> bool {
        let Some(rest) = self.rest.strip_prefix(wanted) else { return false };
        self.rest = rest;
        true
    }
}

impl Verb<'_> {
    /// Formats `value`, or each of its elements, and pads it to the width.
    fn apply(self, value: &Value) -> Result<String, RenderError> {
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
        let padding = self.width.saturating_sub(sign.len() + text.chars().count());
        Ok(if self.flags.contains('-') {
            format!("{sign}{text}{:padding$}", "")
        } else if self.flags.contains('0') {
            format!("{sign}{:0<padding$}{text}", "")
        } else {
            format!("{:padding$}{sign}{text}", "")
        })
    }

    /// The sign and the digits of `value`. `None` unless it is a number and the verb is for numbers.
    fn number(self, value: &Value) -> Option<(&'static str, String)> {
        let (is_negative, digits) = match (value, self.letter) {
            (Value::Int(number), 'v') | (Value::Int(number) | Value::Duration(number), 'd' | 'x' | 'X' | 'o' | 'b') => {
                let magnitude = number.unsigned_abs();
                let min_digits = self.precision.unwrap_or(0);
                let (prefix, digits) = match self.letter {
                    'x' => ("0x", format!("{magnitude:0min_digits$x}")),
                    'X' => ("0X", format!("{magnitude:0min_digits$X}")),
                    'o' => ("0", format!("{magnitude:0min_digits$o}")),
                    'b' => ("0b", format!("{magnitude:0min_digits$b}")),
                    _ => ("", format!("{magnitude:0min_digits$}")),
                };
                (*number < 0, if self.flags.contains('#') { prefix.to_owned() + &digits } else { digits })
            }
            (Value::Float(number), 'f' | 'F' | 'e' | 'g' | 'v') => {
                let magnitude = number.abs();
                let places = self.precision.unwrap_or(6);
                let digits = match (self.letter, self.precision) {
                    ('f' | 'F', _) => format!("{magnitude:.places$}"),
                    ('e', _) => with_go_exponent(&format!("{magnitude:.places$e}")),
                    (_, Some(digits)) => {
                        Value::Float(format!("{magnitude:.*e}", digits.max(1) - 1).parse().ok()?).to_string()
                    }
                    _ => Value::Float(magnitude).to_string(),
                };
                (*number < 0.0, digits)
            }
            _ => return None,
        };
        let positive = ["+", " "].into_iter().find(|sign| self.flags.contains(sign) && self.letter != 'v');
        Some((if is_negative { "-" } else { positive.unwrap_or("") }, digits))
    }

    /// Formats `value` with any other verb. `None` if the verb does not fit its type.
    fn text(self, value: &Value) -> Option<String> {
        let truncated = || value.to_string().chars().take(self.precision.unwrap_or(usize::MAX)).collect::<String>();
        let character =
            |code: &i64| u32::try_from(*code).ok().and_then(char::from_u32).unwrap_or(char::REPLACEMENT_CHARACTER);
        Some(match (value, self.letter) {
            (_, 'T') => value.type_name().into(),
            (_, 'v') | (Value::Bool(_), 't') | (Value::Text(_) | Value::Time(_) | Value::Duration(_), 's') => {
                truncated()
            }
            (Value::Text(_) | Value::Time(_) | Value::Duration(_), 'q') => quoted(&truncated(), '"'),
            (Value::Text(_), 'x') => truncated().bytes().map(|byte| format!("{byte:02x}")).collect(),
            (Value::Text(_), 'X') => truncated().bytes().map(|byte| format!("{byte:02X}")).collect(),
            (Value::Int(code), 'c') => character(code).into(),
            (Value::Int(code), 'q') => quoted(&character(code).to_string(), '\''),
            (Value::Int(code), 'U') => format!("U+{code:04X}"),
            _ => return None,
        })
    }
}

/// The letters that may follow a backslash, and the characters that they stand for.
pub const ESCAPES: [(char, char); 8] =
    [('a', '\x07'), ('b', '\x08'), ('f', '\x0c'), ('n', '\n'), ('r', '\r'), ('t', '\t'), ('v', '\x0b'), ('\\', '\\')];

/// Go's `strconv.Quote`, with either kind of quote.
fn quoted(text: &str, quote: char) -> String {
    let escape = |character: char| match ESCAPES.iter().find(|(_, escaped)| *escaped == character) {
        Some((letter, _)) => format!("\\{letter}"),
        None if character == quote => format!("\\{quote}"),
        None if character.is_ascii_control() => format!("\\x{:02x}", character as u32),
        None if character.is_control() || character.is_whitespace() && character != ' ' => {
            format!("\\u{:04x}", character as u32)
        }
        None => character.into(),
    };
    format!("{quote}{}{quote}", text.chars().map(escape).collect::<String>())
}
