//! The interpreter of a template's syntax tree.
//!
//! It limits a template by steps and not by time, so that every node of the cluster gets the same result.

use super::{
    RenderError, Template, Value, check_length, functions,
    parse::{Command, Control, Node, Operand, Pipeline, Term},
    render_error,
};

/// Each node and operand costs one step, and so does each [`BYTES_PER_STEP`] of a function's arguments and result.
const MAX_STEPS: usize = 200_000;
const BYTES_PER_STEP: usize = 16;
/// Bounds the recursion of the interpreter, because a template may call itself.
const MAX_DEPTH: usize = 100;

/// How execution continues after a node.
#[derive(PartialEq)]
enum Flow {
    Next,
    Break,
    Continue,
}

/// The state of one run of a template.
struct Interpreter<'a> {
    template: &'a Template,
    /// The variables in scope, the innermost last. `$` has the empty name.
    variables: Vec<(&'a str, Value)>,
    output: String,
    steps: usize,
    depth: usize,
    /// The line of the latest pipeline, for errors.
    line: usize,
}

/// Runs `template`. An error starts with its line number.
pub fn render(template: &Template, data: Value) -> Result<String, RenderError> {
    let mut interpreter = Interpreter {
        template,
        variables: vec![("", data.clone())],
        output: String::new(),
        steps: 0,
        depth: 0,
        line: 1,
    };
    match interpreter.nodes(&template.body, &data) {
        Ok(_) => Ok(interpreter.output),
        Err(error) => Err(error.at_line(interpreter.line)),
    }
}

impl<'a> Interpreter<'a> {
    /// Counts `steps`, and fails if the run has exceeded a limit.
    fn spend(&mut self, steps: usize) -> Result<(), RenderError> {
        self.steps += steps;
        if self.steps > MAX_STEPS || self.depth > MAX_DEPTH {
            return Err(render_error!("it loops or calls itself too often"));
        }
        Ok(())
    }

    fn write(&mut self, text: &str) -> Result<Flow, RenderError> {
        check_length(self.output.len() + text.len())?;
        self.output += text;
        Ok(Flow::Next)
    }

    /// Runs `nodes` in a scope of their own.
    fn nodes(&mut self, nodes: &'a [Node], dot: &Value) -> Result<Flow, RenderError> {
        let outer_scope = self.variables.len();
        let mut flow = Flow::Next;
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

    fn node(&mut self, node: &'a Node, dot: &Value) -> Result<Flow, RenderError> {
        match node {
            Node::Text(text) => self.write(text),
            Node::Action(pipeline) => match self.pipeline(pipeline, dot)? {
                _ if !pipeline.variables.is_empty() => Ok(Flow::Next),
                Value::Nil => self.write("<no value>"),
                value => self.write(&value.to_string()),
            },
            Node::Control { kind, subject, body, otherwise } => {
                let outer_scope = self.variables.len();
                let value = self.pipeline(subject, dot)?;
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
                    self.template.defined.get(name).ok_or_else(|| render_error!("no template {name:?} is defined"))?;
                let dot = argument.as_ref().map_or(Ok(Value::Nil), |argument| self.pipeline(argument, dot))?;
                let outer = std::mem::replace(&mut self.variables, vec![("", dot.clone())]);
                let flow = self.nodes(body, &dot)?;
                self.variables = outer;
                Ok(flow)
            }
            Node::Break => Ok(Flow::Break),
            Node::Continue => Ok(Flow::Continue),
        }
    }

    /// Runs `body` for each element of `collection`. Returns whether there was any.
    fn range(&mut self, subject: &'a Pipeline, collection: &Value, body: &'a [Node]) -> Result<bool, RenderError> {
        let entries: Box<dyn Iterator<Item = (Value, Value)>> = match collection {
            Value::List(items) => Box::new((0..).map(Value::Int).zip(items.iter().cloned())),
            Value::Map(entries) => Box::new(entries.iter().map(|(key, value)| (key.clone().into(), value.clone()))),
            Value::Int(count) => Box::new((0..*count).map(|at| (Value::Int(at), Value::Int(at)))),
            Value::Nil => return Ok(false),
            other => return Err(render_error!("range cannot iterate over a {}", other.type_name())),
        };
        let mut has_run = false;
        for (key, value) in entries {
            // The last variable takes the element, and the one before it the index or the key.
            for (name, assigned) in subject.variables.iter().rev().zip([value.clone(), key]) {
                *self.variable(name)? = assigned;
            }
            has_run = true;
            if self.nodes(body, &value)? == Flow::Break {
                break;
            }
        }
        Ok(has_run)
    }

    fn variable(&mut self, name: &str) -> Result<&mut Value, RenderError> {
        let found = self.variables.iter_mut().rev().find(|(declared, _)| *declared == name);
        found.map(|(_, value)| value).ok_or_else(|| render_error!("the variable ${name} has not been set"))
    }

    fn pipeline(&mut self, pipeline: &'a Pipeline, dot: &Value) -> Result<Value, RenderError> {
        let mut piped = None;
        self.line = pipeline.line;
        for Command { head, arguments } in &pipeline.commands {
            piped = Some(self.command(head, arguments, piped, dot)?);
        }
        let value = piped.unwrap_or(Value::Nil);
        for name in &pipeline.variables {
            if pipeline.is_assignment {
                *self.variable(name)? = value.clone();
            } else {
                self.variables.push((name, value.clone()));
            }
        }
        Ok(value)
    }

    /// Evaluates one command. `piped`, the result of the previous command, becomes its last argument.
    fn command(
        &mut self,
        head: &'a Operand,
        operands: &'a [Operand],
        piped: Option<Value>,
        dot: &Value,
    ) -> Result<Value, RenderError> {
        self.spend(1 + head.members.len())?;
        // `and` and `or` stop at the first argument with this truth value.
        let short_circuit = match head.term {
            Term::Function("and") => Some(false),
            Term::Function("or") => Some(true),
            _ => None,
        };
        let mut arguments = Vec::new();
        for operand in operands {
            let argument = self.command(operand, &[], None, dot)?;
            if short_circuit == Some(argument.is_true()) {
                return Ok(argument);
            }
            arguments.push(argument);
        }
        arguments.extend(piped);
        self.spend(arguments.iter().filter_map(Value::len).sum::<usize>() / BYTES_PER_STEP)?;
        let mut value = match &head.term {
            Term::Function(name) if short_circuit.is_some() => {
                return arguments.pop().ok_or_else(|| render_error!("{name} needs an argument"));
            }
            Term::Function(name) => functions::call(name, &std::mem::take(&mut arguments))?,
            _ if head.members.is_empty() && !arguments.is_empty() => {
                return Err(render_error!("only a function takes arguments"));
            }
            Term::Dot => dot.clone(),
            Term::Variable(name) => self.variable(name)?.clone(),
            Term::Literal(value) => value.clone(),
            Term::Nested(pipeline) => self.pipeline(pipeline, dot)?,
        };
        for (at, name) in head.members.iter().enumerate() {
            value = value.member(name, if at + 1 == head.members.len() { &arguments } else { &[] })?;
        }
        let length = value.len().unwrap_or(0);
        check_length(length)?;
        self.spend(length / BYTES_PER_STEP)?;
        Ok(value)
    }
}
