//! Bounds what the engine leaves unbounded: chains of `else if`, and the steps of an execution.

use std::collections::HashMap;
use std::sync::Arc;

use gotmpl::Template;
use gotmpl::parse::{Expr, ListNode, Node, PipeNode, TextNode};

use crate::vocabulary::limits;

/// The offset of the first `else if` or `else with` past the limit.
pub(super) fn excess_alternative(source: &str) -> Option<usize> {
    let chains = |offset: &usize| {
        let rest = source[offset + "else".len()..].trim_start();
        rest.starts_with("if") || rest.starts_with("with")
    };
    source.match_indices("else").map(|(offset, _)| offset).filter(chains).nth(limits::TEMPLATE_ALTERNATIVES)
}

/// Counts the steps of an execution. `mark` puts an empty text node at the head of each list of nodes. When the engine
/// writes that text, `count` recognises it by its address and adds the list's price.
#[derive(Default)]
pub(super) struct Meter {
    prices: HashMap<usize, usize>,
    steps: usize,
}

impl Meter {
    /// Marks each named template. The file as a whole is one of them.
    pub fn attach(&mut self, mut template: Template) -> Template {
        for name in template.templates().into_iter().map(str::to_owned).collect::<Vec<_>>() {
            if let Some(mut tree) = template.lookup(&name).cloned() {
                self.mark(&mut tree);
                template = template.add_parse_tree(&name, tree);
            }
        }
        template
    }

    pub fn count(&mut self, written: &str) {
        if written.is_empty() {
            self.steps += self.prices.get(&written.as_ptr().addr()).unwrap_or(&0);
        }
    }

    pub fn is_spent(&self) -> bool {
        self.steps > limits::TEMPLATE_STEPS
    }

    fn mark(&mut self, list: &mut ListNode) {
        let price = list.nodes.iter_mut().map(|node| 1 + self.mark_node(node)).sum();
        let text = Arc::<str>::from(String::new());
        self.prices.insert(text.as_ptr().addr(), price);
        list.nodes.insert(0, Node::Text(TextNode { pos: list.pos, text }));
    }

    /// Marks the lists inside the node, and returns the number of words in the node's own pipeline.
    fn mark_node(&mut self, node: &mut Node) -> usize {
        match node {
            Node::Action(action) => words(&action.pipe),
            Node::Template(call) => call.pipe.as_ref().map_or(0, words),
            Node::If(branch) | Node::Range(branch) | Node::With(branch) => {
                self.mark(&mut branch.body);
                if let Some(body) = &mut branch.else_body {
                    self.mark(body);
                }
                words(&branch.pipe)
            }
            Node::List(inner) => {
                self.mark(inner);
                0
            }
            Node::Text(_) | Node::Define(_) | Node::Break(_) | Node::Continue(_) => 0,
        }
    }
}

fn words(pipe: &PipeNode) -> usize {
    fn within(word: &Expr) -> usize {
        match word {
            Expr::Pipe(_, pipe) => words(pipe),
            Expr::Chain(_, inner, _) => within(inner),
            _ => 1,
        }
    }
    pipe.commands.iter().flat_map(|command| &command.args).map(within).sum()
}
