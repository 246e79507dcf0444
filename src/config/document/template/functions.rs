//! The functions that ContainerPilot adds to Go's templates, and a shared limit on the bytes that functions handle.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use gotmpl::{Template, TemplateError, Value};
use regex_lite::Regex;

use super::Lookups;
use crate::vocabulary::limits;

type FunctionResult = Result<Value, String>;
type Function = Box<dyn Fn(&[Value]) -> FunctionResult + Send + Sync>;

/// The engine's functions whose result can be larger than their arguments.
const GROWING: [&str; 6] = ["print", "println", "printf", "html", "js", "urlquery"];
/// The widest field that the engine's `printf` pads.
const WIDEST_FIELD: usize = u16::MAX as usize;

pub(super) fn install(
    template: Template,
    variables: BTreeMap<Arc<str>, Value>,
    lookups: Option<Arc<dyn Lookups>>,
) -> Template {
    let spent = Arc::new(AtomicUsize::new(0));
    let add = |template: Template, name: &'static str, function: Function| {
        let spent = spent.clone();
        template.func(name, move |arguments| {
            let value = charge(&spent, arguments)
                .and_then(|()| function(arguments))
                .and_then(|value| charge(&spent, std::slice::from_ref(&value)).map(|()| value));
            value.map_err(|cause| TemplateError::Exec(format!("{name}: {cause}")))
        })
    };
    let env = move |arguments: &[Value]| {
        let [name] = texts(arguments)?;
        Ok(variables.get(name).cloned().unwrap_or_else(|| text("")))
    };
    let functions: [(_, Function); 8] = [
        ("quote", Box::new(quote)),
        ("env", Box::new(env)),
        ("default", Box::new(default)),
        ("split", Box::new(split)),
        ("join", Box::new(join)),
        ("replaceAll", Box::new(replace_all)),
        ("regexReplaceAll", Box::new(regex_replace_all)),
        ("loop", Box::new(count)),
    ];
    let template = template.func("index", index);
    let growing =
        GROWING.map(|name| (name, Box::new(move |arguments: &[Value]| built_in(name, arguments)) as Function));
    functions
        .into_iter()
        .chain(growing)
        .chain(lookups.into_iter().flat_map(of_watches))
        .fold(template, |template, (name, function)| add(template, name, function))
}

fn of_watches(lookups: Arc<dyn Lookups>) -> [(&'static str, Function); 2] {
    let of_keys = lookups.clone();
    let instance = |(address, port): (String, u16)| {
        Value::Map(Arc::new([("Address".into(), text(address)), ("Port".into(), Value::Int(port.into()))].into()))
    };
    let instances =
        move |arguments: &[Value]| list(lookups.instances(texts::<1>(arguments)?[0])?.into_iter().map(instance));
    let key = move |arguments: &[Value]| of_keys.key(texts::<1>(arguments)?[0]).map(text);
    [("instances", Box::new(instances)), ("key", Box::new(key))]
}

fn quote(arguments: &[Value]) -> FunctionResult {
    let [value] = exactly(arguments)?;
    Ok(text(serde_json::Value::from(value.to_string()).to_string()))
}

/// Like the engine's `index`, but a missing key gives the empty string. This covers an unset variable whose name is
/// computed, which `Survey` cannot find beforehand.
fn index(arguments: &[Value]) -> Result<Value, TemplateError> {
    let [whole, keys @ ..] = arguments else {
        return Err(TemplateError::Exec("index: expected a list or a map, and a key".to_owned()));
    };
    let found = keys.iter().try_fold(whole.clone(), |value, key| value.index(key))?;
    Ok(if matches!(found, Value::Nil) { text("") } else { found })
}

fn weight(value: &Value) -> usize {
    match value {
        Value::List(items) => items.iter().map(|item| size_of::<Value>() + weight(item)).sum(),
        Value::Map(entries) => entries.iter().map(|(name, value)| name.len() + weight(value)).sum(),
        other => other.len().unwrap_or(0),
    }
}

fn charge(spent: &AtomicUsize, values: &[Value]) -> Result<(), String> {
    for size in values.iter().map(weight) {
        if spent.fetch_add(size, Ordering::Relaxed) + size > limits::TEMPLATE_WORK_BYTES {
            let mib = limits::TEMPLATE_WORK_BYTES >> 20;
            return Err(format!("the functions handle more than the limit of {mib} MiB"));
        }
    }
    Ok(())
}

/// Calls a built-in function of the engine by executing a small template, since the engine does not export them.
fn built_in(name: &str, arguments: &[Value]) -> FunctionResult {
    within_size(arguments.iter().map(weight).sum())?;
    if let ("printf", [Value::String(format), values @ ..]) = (name, arguments) {
        // Any `%` verb can refer to any argument, so assume that each prints the largest.
        let field = values.iter().map(weight).fold(WIDEST_FIELD, usize::max);
        within_size(format.matches('%').count().saturating_mul(field))?;
    }
    let words: String = (0..arguments.len()).map(|position| format!(" (index . {position})")).collect();
    let result = gotmpl::execute(&format!("{{{{{name}{words}}}}}"), &Value::List(arguments.into()));
    result.map(text).map_err(|error| error.to_string())
}

fn text(content: impl Into<Arc<str>>) -> Value {
    Value::String(content.into())
}

fn exactly<const N: usize>(arguments: &[Value]) -> Result<&[Value; N], String> {
    arguments.try_into().map_err(|_| format!("expected {N} arguments, found {}", arguments.len()))
}

fn as_text(value: &Value) -> Result<&str, String> {
    value.as_str().ok_or_else(|| format!("expected a string, found {}", value.type_name()))
}

fn texts<const N: usize>(arguments: &[Value]) -> Result<[&str; N], String> {
    let mut texts = [""; N];
    for (slot, value) in texts.iter_mut().zip(exactly::<N>(arguments)?) {
        *slot = as_text(value)?;
    }
    Ok(texts)
}

fn within_size(bytes: usize) -> Result<(), String> {
    if bytes > limits::FILE_BYTES {
        return Err(format!("the result exceeds the limit of {} MiB", limits::FILE_BYTES >> 20));
    }
    Ok(())
}

fn list(items: impl Iterator<Item = Value>) -> FunctionResult {
    let items: Vec<Value> = items.take(limits::TEMPLATE_ITERATIONS + 1).collect();
    if items.len() > limits::TEMPLATE_ITERATIONS {
        return Err(format!("more items than the limit of {}", limits::TEMPLATE_ITERATIONS));
    }
    Ok(Value::List(items.into()))
}

fn default(arguments: &[Value]) -> FunctionResult {
    let [fallback, value] = exactly(arguments)?;
    Ok(value.as_str().filter(|given| !given.is_empty()).map_or_else(|| text(fallback.to_string()), text))
}

fn split(arguments: &[Value]) -> FunctionResult {
    let [separator, whole] = texts(arguments)?;
    match whole.trim() {
        "" => list(std::iter::empty()),
        whole if separator.is_empty() => list(whole.chars().map(|character| text(character.to_string()))),
        whole => list(whole.split(separator).map(text)),
    }
}

fn join(arguments: &[Value]) -> FunctionResult {
    let [separator, Value::List(items)] = exactly(arguments)? else {
        return Err("expected a separator and a list".to_owned());
    };
    let separator = as_text(separator)?;
    within_size(separator.len().saturating_mul(items.len()))?;
    Ok(text(items.iter().map(Value::to_string).collect::<Vec<_>>().join(separator)))
}

fn replace_all(arguments: &[Value]) -> FunctionResult {
    let [old, new, whole] = texts(arguments)?;
    within_size(whole.matches(old).count().saturating_mul(new.len()))?;
    Ok(text(whole.replace(old, new)))
}

fn regex_replace_all(arguments: &[Value]) -> FunctionResult {
    let [pattern, replacement, whole] = texts(arguments)?;
    // In the worst case, a search takes a step for each pair of a pattern byte and a text byte.
    if pattern.len().saturating_mul(whole.len()) > limits::FILE_BYTES {
        return Err(format!("the pattern's length times the text's exceeds the limit of {}", limits::FILE_BYTES));
    }
    let pattern = Regex::new(&super::pattern::from_go(pattern)).map_err(|error| format!("{pattern:?}: {error}"))?;
    let (mut result, mut copied) = (String::new(), 0);
    for captures in pattern.captures_iter(whole) {
        let Some(found) = captures.get(0) else { continue };
        within_size(result.len() + replacement.matches('$').count().saturating_mul(found.len()))?;
        result.push_str(&whole[copied..found.start()]);
        captures.expand(replacement, &mut result);
        copied = found.end();
    }
    Ok(text(result + &whole[copied..]))
}

fn count(arguments: &[Value]) -> FunctionResult {
    let bound = |value: &Value| {
        let number = value.as_int().or_else(|| value.as_str()?.parse().ok());
        number.ok_or_else(|| format!("expected a whole number, found {:?}", value.to_string()))
    };
    let (start, end) = match arguments {
        [end] => (0, bound(end)?),
        [start, end] => (bound(start)?, bound(end)?),
        _ => return Err(format!("expected 1 or 2 arguments, found {}", arguments.len())),
    };
    if start <= end { list((start..end).map(Value::Int)) } else { list((end + 1..=start).rev().map(Value::Int)) }
}
