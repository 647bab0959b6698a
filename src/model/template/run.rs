//! Walks a template's tree. Its cost is counted and not timed, so that every node renders the same.

use super::{
    Template, Value, check_length, functions,
    parse::{Control, Node, Operand, Pipeline, Term},
};
use crate::model::{Invalid, invalid};

/// One for each node and operand, and one for each 16 bytes that a function makes or is given.
const MAX_STEPS: usize = 200_000;
/// Templates may call themselves.
const MAX_DEPTH: usize = 100;

#[derive(PartialEq)]
enum Flow {
    Next,
    Break,
    Continue,
}

struct Interpreter<'a> {
    template: &'a Template,
    variables: Vec<(&'a str, Value)>,
    output: String,
    steps: usize,
    depth: usize,
    line: usize,
}

pub fn render(template: &Template, data: Value) -> Result<String, Invalid> {
    let mut run = Interpreter {
        template,
        variables: vec![("", data.clone())],
        output: String::new(),
        steps: 0,
        depth: 0,
        line: 1,
    };
    match run.nodes(&template.body, &data) {
        Ok(_) => Ok(run.output),
        Err(why) => Err(invalid!("line {}: {why}", run.line)),
    }
}

impl<'a> Interpreter<'a> {
    fn spend(&mut self, steps: usize) -> Result<(), Invalid> {
        self.steps += steps;
        if self.steps > MAX_STEPS || self.depth > MAX_DEPTH {
            Err(invalid!("it loops or calls itself too often"))
        } else {
            Ok(())
        }
    }

    fn write(&mut self, text: &str) -> Result<Flow, Invalid> {
        check_length(self.output.len() + text.len())?;
        self.output += text;
        Ok(Flow::Next)
    }

    fn nodes(&mut self, nodes: &'a [Node], dot: &Value) -> Result<Flow, Invalid> {
        let (outer_scope, mut flow) = (self.variables.len(), Flow::Next);
        self.depth += 1;
        self.spend(1 + nodes.len())?;
        for node in nodes {
            flow = self.node(node, dot)?;
            if flow != Flow::Next {
                break;
            }
        }
        self.depth -= 1;
        self.variables.truncate(outer_scope);
        Ok(flow)
    }

    fn node(&mut self, node: &'a Node, dot: &Value) -> Result<Flow, Invalid> {
        match node {
            Node::Text(text) => self.write(text),
            Node::Action(pipeline) => match self.pipeline(pipeline, dot)? {
                _ if !pipeline.variables.is_empty() => Ok(Flow::Next),
                Value::Nil => self.write("<no value>"),
                value => self.write(&value.to_string()),
            },
            Node::Control { kind, subject, body, otherwise } => {
                let (outer_scope, value) = (self.variables.len(), self.pipeline(subject, dot)?);
                let flow = match kind {
                    Control::Range if self.range(subject, &value, body)? => Flow::Next,
                    Control::If if value.is_true() => self.nodes(body, dot)?,
                    Control::With if value.is_true() => self.nodes(body, &value)?,
                    _ => self.nodes(otherwise, dot)?,
                };
                self.variables.truncate(outer_scope);
                Ok(flow)
            }
            Node::Call(name, argument) => {
                let body =
                    self.template.defined.get(name).ok_or_else(|| invalid!("no template {name:?} is defined"))?;
                let dot = argument.as_ref().map_or(Ok(Value::Nil), |argument| self.pipeline(argument, dot))?;
                let outer = std::mem::replace(&mut self.variables, vec![("", dot.clone())]);
                self.nodes(body, &dot).inspect(|_| self.variables = outer)
            }
            Node::Break => Ok(Flow::Break),
            Node::Continue => Ok(Flow::Continue),
        }
    }

    /// Says whether there was anything to go over.
    fn range(&mut self, subject: &'a Pipeline, whole: &Value, body: &'a [Node]) -> Result<bool, Invalid> {
        let entries: Box<dyn Iterator<Item = (Value, Value)>> = match whole {
            Value::List(items) => Box::new((0..).map(Value::Int).zip(items.iter().cloned())),
            Value::Map(entries) => Box::new(entries.iter().map(|(key, value)| (key.clone().into(), value.clone()))),
            Value::Int(count) => Box::new((0..*count).map(|at| (Value::Int(at), Value::Int(at)))),
            Value::Nil => return Ok(false),
            other => return Err(invalid!("range cannot go over a {}", other.type_name())),
        };
        let mut has_run = false;
        for (key, value) in entries {
            for (name, its) in subject.variables.iter().rev().zip([value.clone(), key]) {
                *self.variable(name)? = its;
            }
            has_run = true;
            if self.nodes(body, &value)? == Flow::Break {
                break;
            }
        }
        Ok(has_run)
    }

    fn variable(&mut self, name: &str) -> Result<&mut Value, Invalid> {
        let found = self.variables.iter_mut().rev().find(|(its, _)| *its == name);
        found.map(|(_, value)| value).ok_or_else(|| invalid!("the variable ${name} has not been set"))
    }

    fn pipeline(&mut self, pipeline: &'a Pipeline, dot: &Value) -> Result<Value, Invalid> {
        let mut piped = None;
        self.line = pipeline.line;
        for (called, arguments) in &pipeline.commands {
            piped = Some(self.command(called, arguments, piped, dot)?);
        }
        let value = piped.unwrap_or(Value::Nil);
        for name in &pipeline.variables {
            match pipeline.is_assignment {
                true => *self.variable(name)? = value.clone(),
                false => self.variables.push((name, value.clone())),
            }
        }
        Ok(value)
    }

    fn command(
        &mut self,
        called: &'a Operand,
        operands: &'a [Operand],
        piped: Option<Value>,
        dot: &Value,
    ) -> Result<Value, Invalid> {
        self.spend(1 + called.members.len())?;
        let settled_by = match called.term {
            Term::Function("and") => Some(false),
            Term::Function("or") => Some(true),
            _ => None,
        };
        let mut arguments = Vec::new();
        for operand in operands {
            let argument = self.command(operand, &[], None, dot)?;
            if settled_by == Some(argument.is_true()) {
                return Ok(argument);
            }
            arguments.push(argument);
        }
        arguments.extend(piped);
        self.spend(arguments.iter().filter_map(Value::len).sum::<usize>() / 16)?;
        let mut value = match &called.term {
            Term::Function(name) if settled_by.is_some() => {
                return arguments.pop().ok_or_else(|| invalid!("{name} needs an argument"));
            }
            Term::Function(name) => functions::call(name, &std::mem::take(&mut arguments))?,
            _ if called.members.is_empty() && !arguments.is_empty() => {
                return Err(invalid!("only a function takes arguments"));
            }
            Term::Dot => dot.clone(),
            Term::Variable(name) => self.variable(name)?.clone(),
            Term::Literal(value) => value.clone(),
            Term::Nested(pipeline) => self.pipeline(pipeline, dot)?,
        };
        for (at, name) in called.members.iter().enumerate() {
            value = value.member(name, if at + 1 == called.members.len() { &arguments } else { &[] })?;
        }
        let length = value.len().unwrap_or(0);
        check_length(length).and(self.spend(length / 16)).map(|()| value)
    }
}
