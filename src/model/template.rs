//! Go's `text/template`, with limits on what a template may cost.

pub use gtmpl_ng::Value;
use gtmpl_ng::{Context, Limits};

use super::{Invalid, invalid, text::one_line};

const LONGEST_SOURCE: usize = 16 << 10;
const LONGEST_OUTPUT: usize = 64 << 10;
const MOST_ITERATIONS: usize = 10_000;
/// The engine recurses, and a stack overflow cannot be caught.
const DEEPEST_NESTING: usize = 32;

pub struct Template(gtmpl_ng::Template);

impl Template {
    pub fn parse(source: &str) -> Result<Self, Invalid> {
        if source.len() > LONGEST_SOURCE {
            return Err(invalid!("it is {} bytes long; the limit is {LONGEST_SOURCE}", source.len()));
        }
        if nesting(source) > DEEPEST_NESTING {
            return Err(invalid!("it nests parentheses or blocks more than {DEEPEST_NESTING} deep"));
        }
        let limits = Limits::default()
            .with_total_iterations(MOST_ITERATIONS)
            .with_output_bytes(LONGEST_OUTPUT)
            .with_function_output(LONGEST_OUTPUT)
            .with_deadline(std::time::Duration::from_secs(1));
        let mut template = gtmpl_ng::Template::with_limits(limits);
        template.parse(source).map_err(|why| Invalid(one_line(&why.to_string())))?;
        Ok(Self(template))
    }

    pub fn render(&self, data: Value) -> Result<String, Invalid> {
        self.0.render(&Context::from(data)).map_err(|why| {
            let why = one_line(&why.to_string());
            // The engine goes on to print all that it was given.
            Invalid(why.split_once("` in ").map_or(why.clone(), |(unknown, _)| format!("{unknown}`")))
        })
    }
}

/// How deep the parser would recurse. An `else if` counts as a level until its block ends.
fn nesting(source: &str) -> usize {
    let (mut blocks, mut deepest) = (Vec::<usize>::new(), 0);
    let mut rest = source;
    while let Some((_, action)) = rest.split_once("{{") {
        let action = action.trim_start_matches('-').trim_start();
        match action.split(|c: char| !c.is_alphanumeric()).next() {
            Some("if" | "range" | "with" | "block" | "define") => blocks.push(1),
            Some("else") => blocks.last_mut().into_iter().for_each(|levels| *levels += 1),
            Some("end") => drop(blocks.pop()),
            _ => {}
        }
        let (parentheses, tail) = scan_action(action);
        deepest = deepest.max(blocks.iter().sum::<usize>() + parentheses);
        rest = tail;
    }
    deepest
}

/// The deepest parentheses of one action, and what follows it. Quoted text and comments hide both `)` and `}}`.
fn scan_action(action: &str) -> (usize, &str) {
    if let Some(comment) = action.strip_prefix("/*") {
        return (0, comment.split_once("*/").map_or("", |(_, tail)| tail));
    }
    let (mut depth, mut deepest, mut quote) = (0usize, 0, None);
    let mut characters = action.char_indices();
    while let Some((at, character)) = characters.next() {
        match (quote, character) {
            (Some('"' | '\''), '\\') => drop(characters.next()),
            (Some(open), _) if open == character => quote = None,
            (None, '"' | '\'' | '`') => quote = Some(character),
            (None, '(') => depth += 1,
            (None, ')') => depth = depth.saturating_sub(1),
            (None, '}') if action[at..].starts_with("}}") => return (deepest, &action[at + 2..]),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    (deepest, "")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(source: &str) -> Result<String, Invalid> {
        Template::parse(source)?.render(Value::Nil)
    }

    #[test]
    fn deep_nesting_is_refused_before_it_can_overflow_the_stack() {
        for source in [
            format!("{{{{{}1{}}}}}", "(".repeat(500), ")".repeat(500)),
            format!("{{{{{}1{}}}}}", r#"(print ")}}" "#.repeat(500), ")".repeat(500)),
            format!("{{{{if 0}}}}{}{{{{end}}}}", "{{else if 0}}".repeat(500)),
            "{{if 1}}{{/* {{end}} */}}".repeat(500),
        ] {
            assert!(render(&source).unwrap_err().0.contains("deep"));
        }
        assert_eq!(render(&"{{if 1}}({{end}}".repeat(100)), Ok("(".repeat(100)));
    }

    #[test]
    fn endless_work_ends_in_an_error() {
        assert!(render(r#"{{define "a"}}{{template "a"}}{{end}}{{template "a"}}"#).is_err());
        assert!(render("{{range 1000000}}{{range 1000000}}x{{end}}{{end}}").is_err());
        assert!(render(r#"{{printf "%900000d" 1}}"#).is_err());
    }
}
