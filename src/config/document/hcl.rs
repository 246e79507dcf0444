//! Parses HCL 1, the dialect of Consul's files.
//!
//! The crates for HCL read version 2, which refuses commas after attributes, quoted keys, blocks
//! inside lists and two attributes on one line.

use std::collections::HashMap;

use super::node::{Node, SyntaxError, Value};
use crate::vocabulary::limits;

type Parsed<T> = Result<T, SyntaxError>;

/// `text` has Unix line ends.
pub(super) fn parse(text: &str) -> Parsed<Node> {
    let mut parser = Parser { text, rest: text, values: 0 };
    match parser.peek()? {
        Some('{') => Node::parse(text),
        _ => parser.body(0, None).map(|value| Node::new(None, value)),
    }
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
    values: usize,
}

impl<'a> Parser<'a> {
    fn offset(&self) -> usize {
        self.text.len() - self.rest.len()
    }

    fn fail<T>(&self, message: impl Into<String>) -> Parsed<T> {
        Err(SyntaxError { offset: self.offset(), message: message.into() })
    }

    fn expected<T>(&self, what: &str) -> Parsed<T> {
        match self.rest.chars().next() {
            None => self.fail(format!("expected {what}, but the file ends")),
            Some(found) => self.fail(
                SyntaxError::of_editor(found)
                    .unwrap_or_else(|| format!("expected {what}, found `{}`", found.escape_debug())),
            ),
        }
    }

    /// The next character that is neither blank nor part of a comment.
    fn peek(&mut self) -> Parsed<Option<char>> {
        loop {
            self.rest = self.rest.trim_start();
            if self.rest.starts_with('#') || self.rest.starts_with("//") {
                self.take_while(|c| c != '\n');
            } else if let Some(comment) = self.rest.strip_prefix("/*") {
                let Some((_, after)) = comment.split_once("*/") else {
                    return self.fail("the comment is never closed");
                };
                self.rest = after;
            } else {
                return Ok(self.rest.chars().next());
            }
        }
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(bytes);
        taken
    }

    fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest.find(|c| !belongs(c)).unwrap_or(self.rest.len()))
    }

    fn eat(&mut self, mark: char) -> Parsed<bool> {
        let is_next = self.peek()? == Some(mark);
        self.take(usize::from(is_next));
        Ok(is_next)
    }

    /// Counts one more value, and fails if the limit on values or on nesting is exceeded.
    fn admit(&mut self, depth: usize) -> Parsed<()> {
        self.values += 1;
        if depth >= limits::NESTING {
            self.fail(format!("nested deeper than the limit of {} levels", limits::NESTING))
        } else if self.values > limits::VALUES {
            self.fail(format!("more values than the limit of {}", limits::VALUES))
        } else {
            Ok(())
        }
    }

    /// Entries up to `end`, or to the end of the file. Blocks and lists of one name are joined.
    fn body(&mut self, depth: usize, end: Option<char>) -> Parsed<Value> {
        let (mut entries, mut blocks) = (Vec::<(Box<str>, Node, Vec<Node>)>::new(), HashMap::new());
        while self.peek()? != end {
            let (key, node) = self.entry(depth, if end.is_some() { "a key or `}`" } else { "a key" })?;
            let joins = matches!(node.value, Value::Map(_) | Value::List(_));
            let position = if joins { *blocks.entry(key.clone()).or_insert(entries.len()) } else { entries.len() };
            match entries.get_mut(position) {
                Some((.., more)) => more.extend(items(node)),
                None => entries.push((key, node, Vec::new())),
            }
            self.eat(',')?;
        }
        self.take(usize::from(end.is_some()));
        let join = |(key, first, more): (_, Node, Vec<Node>)| match more.is_empty() {
            true => (key, first),
            false => (key, Node::new(first.offset(), Value::List(items(first).into_iter().chain(more).collect()))),
        };
        Ok(Value::Map(entries.into_iter().map(join).collect()))
    }

    /// `key = value` or `key { … }`. Each label before the brace is a level of its own.
    fn entry(&mut self, depth: usize, wanted: &str) -> Parsed<(Box<str>, Node)> {
        self.admit(depth)?;
        let offset = self.offset();
        let key = match self.peek()? {
            Some('"') => self.string()?,
            Some(first) if first.is_alphabetic() || first == '_' => self.take_while(is_of_word).to_owned(),
            _ => return self.expected(wanted),
        };
        let value = if self.eat('=')? || self.peek()? == Some('{') {
            self.value(depth)?
        } else {
            Value::Map([self.entry(depth + 1, "`=` or `{`")?].into())
        };
        Ok((key.into(), Node::new(Some(offset), value)))
    }

    fn value(&mut self, depth: usize) -> Parsed<Value> {
        if self.eat('{')? {
            return self.body(depth + 1, Some('}'));
        } else if self.eat('[')? {
            return self.list(depth + 1);
        } else if self.rest.starts_with('"') {
            return self.string().map(|text| Value::Text(text.into()));
        } else if self.rest.starts_with("<<") {
            return self.heredoc().map(|text| Value::Text(text.into()));
        }
        let word = &self.rest[..self.rest.find(|c| !is_of_word(c) && c != '+').unwrap_or(self.rest.len())];
        let Some(value) = literal(word) else { return self.expected("a value; text needs double quotes") };
        self.take(word.len());
        Ok(value)
    }

    fn list(&mut self, depth: usize) -> Parsed<Value> {
        let mut items = Vec::new();
        while !self.eat(']')? {
            self.admit(depth)?;
            items.push(Node::new(Some(self.offset()), self.value(depth)?));
            if !self.eat(',')? && self.peek()? != Some(']') {
                return self.expected("`,` or `]`");
            }
        }
        let is_alone = items.len() == 1;
        // HCL makes no difference between a block and a list of one.
        let only = items.pop_if(|item| is_alone && matches!(item.value, Value::Map(_)));
        Ok(only.map_or_else(|| Value::List(items.into()), |block| block.value))
    }

    /// Parses a quoted string. Text inside `${…}` is kept verbatim, quotes included.
    fn string(&mut self) -> Parsed<String> {
        let (start, mut bytes, mut open_braces) = (self.rest, Vec::new(), 0);
        self.take(1);
        loop {
            let Some(next) = self.rest.chars().next().filter(|next| *next != '\n' || open_braces > 0) else {
                self.rest = start;
                return self.fail("the string is never closed");
            };
            match (next, open_braces) {
                ('"', 0) => break,
                ('\\', 0) => {
                    self.escape(&mut bytes)?;
                    continue;
                }
                ('{', _) if open_braces > 0 || self.text[..self.offset()].ends_with('$') => open_braces += 1,
                ('}', 1..) => open_braces -= 1,
                _ => {}
            }
            bytes.extend_from_slice(self.take(next.len_utf8()).as_bytes());
        }
        self.take(1);
        String::from_utf8(bytes).or_else(|_| self.fail("the escapes in this string are not UTF-8"))
    }

    fn escape(&mut self, bytes: &mut Vec<u8>) -> Parsed<()> {
        let number = |digits, radix| u32::from_str_radix(self.rest.get(digits)?, radix).ok();
        let byte = |code: Option<u32>| Some((vec![code?.try_into().ok()?], 4));
        let character = |code: Option<u32>, length| Some((char::from_u32(code?)?.to_string().into_bytes(), length));
        let decoded = match self.rest.as_bytes().get(1) {
            Some(b'0'..=b'7') => byte(number(1..4, 8)),
            Some(b'x') => byte(number(2..4, 16)),
            Some(b'u') => character(number(2..6, 16), 6),
            Some(b'U') => character(number(2..10, 16), 10),
            letter => {
                let position = b"abfnrtv\\\"".iter().position(|known| Some(known) == letter);
                position.map(|position| (vec![b"\x07\x08\x0c\n\r\t\x0b\\\""[position]], 2))
            }
        };
        let Some((decoded, length)) = decoded else { return self.fail("this is no escape; write a backslash twice") };
        bytes.extend(decoded);
        self.take(length);
        Ok(())
    }

    /// With `<<-`, each line loses the indent of the closing word, if all have it.
    fn heredoc(&mut self) -> Parsed<String> {
        let Some((word, body)) = self.rest[2..].split_once('\n') else { return self.fail("the heredoc is empty") };
        let (word, is_indented) = word.strip_prefix('-').map_or((word, false), |word| (word, true));
        let lines: Vec<&str> =
            body.split_inclusive('\n').take_while(|line| word.is_empty() || line.trim() != word).collect();
        let closing = &body[lines.iter().map(|line| line.len()).sum()..];
        let Some((indent, after)) = closing.split_once(word).filter(|_| !word.is_empty()) else {
            return self.fail("the heredoc is never closed");
        };
        self.rest = after;
        let margin = if is_indented && lines.iter().all(|line| line.starts_with(indent)) { indent.len() } else { 0 };
        Ok(lines.iter().map(|line| &line[margin..]).collect())
    }
}

fn items(node: Node) -> Vec<Node> {
    match node.value {
        Value::List(items) => items.into(),
        _ => vec![node],
    }
}

fn is_of_word(character: char) -> bool {
    character.is_alphanumeric() || "_-.".contains(character)
}

fn literal(word: &str) -> Option<Value> {
    let whole = match word.strip_prefix('0') {
        Some(digits) if digits.starts_with(['x', 'X']) => i64::from_str_radix(&digits[1..], 16),
        Some(digits) if !digits.is_empty() => i64::from_str_radix(digits, 8),
        _ => word.parse(),
    };
    let fraction = || word.parse().ok().filter(|number: &f64| number.is_finite()).map(Value::Float);
    word.parse().ok().map(Value::Bool).or(whole.ok().map(Value::Int)).or_else(fraction)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::parse;

    #[track_caller]
    fn json_of(text: &str) -> serde_json::Value {
        parse(text).unwrap().to_json()
    }

    #[test]
    fn every_way_to_write_a_block_gives_the_same_values() {
        let writings = [
            "check {\n  id = \"x\"\n  n = [1]\n}\n",
            "check { id = \"x\" n = [1] }",
            "check = {\n id = \"x\",\n n = [1,],\n},",
            "\"check\" { \"id\" = \"x\" # note\n // note\n /* note */ n = [ 1 ] }",
            "{\"check\": {\"id\": \"x\", \"n\": [1]}}",
        ];
        for text in writings.iter() {
            assert_eq!(json_of(text), json!({"check": {"id": "x", "n": [1]}}), "{text}");
        }
    }

    #[test]
    fn blocks_repeat_nest_and_take_labels() {
        assert_eq!(json_of("a { n = 1 } b = true a { n = 2 }"), json!({"a": [{"n": 1}, {"n": 2}], "b": true}));
        assert_eq!(json_of("a = [{ b { c = 1.5 } }]"), json!({"a": {"b": {"c": 1.5}}}));
        assert_eq!(json_of("a = [{}, {}] a = [1] a { n = 2 }"), json!({"a": [{}, {}, 1, {"n": 2}]}));
        assert_eq!(json_of("a \"b\" c { d = [-1, 0x10, 010, 0] }"), json!({"a": {"b": {"c": {"d": [-1, 16, 8, 0]}}}}));
    }

    #[test]
    fn strings_have_escapes_and_heredocs_and_keep_interpolations() {
        assert_eq!(json_of(r#"a = "\"\t\\\u00e9\xc3\251é""#)["a"], "\"\t\\ééé");
        assert_eq!(json_of(r#"a = "${B:-"{\n}"} $c""#)["a"], r#"${B:-"{\n}"} $c"#);
        assert_eq!(json_of("a = <<END\n x\ny\nEND\nb = 1"), json!({"a": " x\ny\n", "b": 1}));
        assert_eq!(json_of("a = <<-END\n    x\n  y\n  END")["a"], "  x\ny\n");
    }

    #[test]
    fn an_error_points_at_its_cause() {
        for (text, offset, cause) in [
            ("a = b", 4, "double quotes"),
            ("a = \"b\nc = 1", 4, "never closed"),
            ("a { b = 1", 9, "the file ends"),
            ("a = [1 2]", 7, "`,` or `]`"),
            ("a = \"\\d\"", 5, "no escape"),
            ("a: 1", 1, "`=` or `{`"),
            ("a = <<END\nb\n", 4, "never closed"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.offset == offset && error.message.contains(cause), "{text}: {error:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn random_text_is_answered(text in r#"(a = |a |<<-?|A\n|\\[uxU0]?|\$\{|/\*|\*/|[-{}\[\],"\n é0x#]){0,24}"#) {
            if let Err(error) = parse(&text) {
                prop_assert!(text.is_char_boundary(error.offset));
            }
        }
    }
}
