//! Renders a Go text/template over the environment.

mod blocks;
mod functions;
mod meter;
mod pattern;

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;

use gotmpl::parse::{Expr, ListNode, Node, PipeNode};
use gotmpl::{Template, TemplateError, Value};

use self::meter::Meter;
use super::diagnostic::{Diagnostic, Severity};
use super::rendering::{Hole, Literal, Rendering};
use crate::system::process::Environment;
use crate::system::text::Text;
use crate::vocabulary::limits;

/// What the template of `pilotlight render` can ask a running supervisor.
pub(crate) trait Lookups: Send + Sync {
    /// The addresses and ports of a watched service.
    fn instances(&self, watch: &str) -> Result<Vec<(String, u16)>, String>;
    fn key(&self, name: &str) -> Result<String, String>;
}

pub(crate) fn render(file: &str, source: Text, environment: &Environment) -> Result<Rendering, Diagnostic> {
    render_with(file, source, environment, None)
}

pub(crate) fn render_with(
    file: &str,
    source: Text,
    environment: &Environment,
    lookups: Option<Arc<dyn Lookups>>,
) -> Result<Rendering, Diagnostic> {
    let rendering = Rendering::plain(file, source);
    if !rendering.source.content.contains("{{") {
        return Ok(rendering);
    }
    if let Some(offset) = meter::excess_alternative(&rendering.source.content) {
        let message = format!("template: more `else if` than the limit of {}", limits::TEMPLATE_ALTERNATIVES);
        return Err(rendering.diagnose_source(Severity::Error, Some(offset), message));
    }
    let text = |bytes: &std::ffi::OsStr| Arc::<str>::from(bytes.to_string_lossy());
    let mut variables: BTreeMap<_, _> =
        environment.iter().map(|(name, value)| (text(name), Value::String(text(value)))).collect();
    let template = functions::install(Template::new("the configuration"), variables.clone(), lookups)
        .max_range_iters(limits::TEMPLATE_ITERATIONS as u64)
        .parse(&rendering.source.content);
    // An unbalanced block is the likely cause of a parse error, so it is reported instead. A lexer's error is kept.
    let lexed = !matches!(template, Err(TemplateError::Lex { .. }));
    if let Some((offset, cause)) = blocks::imbalance(&rendering.source.content).filter(|_| lexed) {
        return Err(rendering.diagnose_source(Severity::Error, Some(offset), format!("template: {cause}")));
    }
    let template = template.map_err(|error| explain(&rendering, &error, 0))?;

    let mut queries = Survey { source: &rendering.source.content, environment, found: TemplateSurvey::default() };
    let trees = template.templates().into_iter().chain([template.name()]);
    for tree in trees.filter_map(|name| template.lookup(name)) {
        queries.list(tree);
    }
    let TemplateSurvey { texts, names, holes } = queries.found;
    let values = names.iter().filter_map(|name| environment.get(name)?.to_str());
    let with_backslash =
        values.filter(|value| value.contains('\\')).map(str::to_owned).take(limits::DIAGNOSTICS).collect();
    // By itself the engine prints `<no value>` for an unset name.
    for name in names {
        variables.entry(name.into()).or_insert_with(|| Value::String("".into()));
    }

    let mut recorder = Recorder { texts, meter: Meter::default(), output: String::new(), literals: Vec::new() };
    let (template, data) = (recorder.meter.attach(template), Value::Map(Arc::new(variables)));
    // A file of only definitions and blanks is not among the named templates.
    let mut result = match template.lookup(template.name()) {
        Some(_) => template.execute_template_fmt(&mut recorder, template.name(), &data),
        None => template.execute_fmt(&mut recorder, &data),
    };
    if recorder.meter.is_spent() {
        result = Err(TemplateError::Exec(format!("it takes more steps than the limit of {}", limits::TEMPLATE_STEPS)));
    }
    let reached = recorder.literals.last().map_or(0, |literal| literal.source + literal.len);
    result.map_err(|error| explain(&rendering, &error, reached))?;
    Ok(Rendering { output: Some(recorder.output), literals: recorder.literals, holes, with_backslash, ..rendering })
}

/// Turns the engine's error into a diagnostic. Errors of execution have no position, so theirs is estimated from
/// `reached`, the source offset at which the last literal text written ends.
fn explain(rendering: &Rendering, error: &TemplateError, reached: usize) -> Diagnostic {
    let source = &rendering.source.content;
    let reached = source.floor_char_boundary(reached);
    let after_reached = |word: &str| source[reached..].find(word).map_or(reached, |n| reached + n);
    let (offset, message) = match error {
        TemplateError::Parse { line, col, message, .. } | TemplateError::Lex { line, col, message, .. } => {
            let start: usize = source.split_inclusive('\n').take(line.saturating_sub(1)).map(str::len).sum();
            (start + col.saturating_sub(1), message.clone())
        }
        TemplateError::Exec(message) => {
            let function = message.split_once(": ").map_or("{{", |(function, _)| function);
            (after_reached(function), message.clone())
        }
        TemplateError::UndefinedFunction(name) => (after_reached(name), error.to_string()),
        TemplateError::RangeIterLimit => {
            (reached, format!("the loops run more often than the limit of {}", limits::TEMPLATE_ITERATIONS))
        }
        TemplateError::Write => (reached, format!("the output exceeds the limit of {} MiB", limits::FILE_BYTES >> 20)),
        TemplateError::RecursionLimit => (reached, "calls and blocks nest deeper than the limit of 200".to_owned()),
        _ => (reached, error.to_string()),
    };
    rendering.diagnose_source(Severity::Error, Some(offset), format!("template: {message}"))
}

#[derive(Default)]
struct TemplateSurvey {
    /// The address of each text in the parse tree, and where that text stands in the source.
    texts: HashMap<usize, usize>,
    names: Vec<String>,
    holes: Vec<Hole>,
}

/// A walk over the parse tree that collects its literal texts and the variables that it uses.
struct Survey<'a> {
    source: &'a str,
    environment: &'a Environment,
    found: TemplateSurvey,
}

impl Survey<'_> {
    fn list(&mut self, list: &ListNode) {
        for node in &list.nodes {
            match node {
                Node::Text(node) => {
                    // `-}}` trims the start of the text but does not update `pos`, so search for the real start.
                    let start = self.source.floor_char_boundary(node.pos.offset);
                    let trimmed = self.source[start..].find(&*node.text).unwrap_or(0);
                    self.found.texts.insert(node.text.as_ptr().addr(), start + trimmed);
                }
                Node::Action(action) => self.action(&action.pipe, action.pos.offset),
                Node::If(branch) | Node::Range(branch) | Node::With(branch) => {
                    self.pipe(&branch.pipe);
                    self.list(&branch.body);
                    if let Some(body) = &branch.else_body {
                        self.list(body);
                    }
                }
                Node::Template(call) => {
                    if let Some(pipe) = &call.pipe {
                        self.pipe(pipe);
                    }
                }
                Node::List(inner) => self.list(inner),
                Node::Define(definition) => self.list(&definition.body),
                Node::Break(_) | Node::Continue(_) => {}
            }
        }
    }

    fn action(&mut self, pipe: &PipeNode, source: usize) {
        let before = self.found.names.len();
        self.pipe(pipe);
        let calls = |function: &str| {
            let mut words = pipe.commands.iter().flat_map(|command| &command.args);
            words.any(|word| matches!(word, Expr::Identifier(_, name) if name == function))
        };
        let prints_one_name = self.found.names.len() == before + 1 && !calls("default");
        if let Some(variable) = self.found.names.last().filter(|_| prints_one_name)
            && self.environment.get(variable).is_none()
        {
            self.found.holes.push(Hole { source, variable: variable.clone() });
        }
    }

    fn pipe(&mut self, pipe: &PipeNode) {
        for command in &pipe.commands {
            if let [Expr::Identifier(_, function), .., Expr::String(_, name)] = &command.args[..]
                && (function == "env" || function == "index")
            {
                self.found.names.push(name.to_string());
            }
            for word in command.args.iter() {
                self.word(word);
            }
        }
    }

    fn word(&mut self, word: &Expr) {
        match word {
            Expr::Field(_, fields) | Expr::Variable(_, _, fields) => {
                self.found.names.extend(fields.first().map(ToString::to_string));
            }
            Expr::Chain(_, inner, fields) => {
                self.word(inner);
                self.found.names.extend(fields.first().map(ToString::to_string));
            }
            Expr::Pipe(_, pipe) => self.pipe(pipe),
            _ => {}
        }
    }
}

/// Collects the output, and recognises the template's own texts by their address.
struct Recorder {
    texts: HashMap<usize, usize>,
    meter: Meter,
    output: String,
    literals: Vec<Literal>,
}

impl fmt::Write for Recorder {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.meter.count(text);
        if self.meter.is_spent() || self.output.len() + text.len() > limits::FILE_BYTES {
            return Err(fmt::Error);
        }
        if let Some(&source) = self.texts.get(&text.as_ptr().addr()).filter(|_| !text.is_empty()) {
            self.literals.push(Literal { output: self.output.len(), source, len: text.len() });
        }
        self.output.push_str(text);
        Ok(())
    }
}
