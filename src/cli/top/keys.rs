//! What each key does.

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::model::{Dashboard, Intent, Order, Question};

/// The help line in three lengths. The longest that fits the window is shown.
pub(super) const HELP: [&str; 3] = [
    "up/down select  enter open  f filter  o sort  / search log  s start  x stop  r restart  d deploy  q quit",
    "enter open  f filter  o sort  / search  s start x stop r restart d deploy q quit",
    "q quit, keys: enter f o / s x r d",
];

impl Dashboard {
    pub(super) fn press(&mut self, key: KeyEvent) -> Option<Intent> {
        if key.modifiers.contains(KeyModifiers::CONTROL) {
            return (key.code == KeyCode::Char('c')).then_some(Intent::Quit);
        }
        self.notice = None;
        match self.question.take() {
            Some(Question::Stop(job)) if matches!(key.code, KeyCode::Char('y' | 'Y')) => self.command(job, "stop"),
            Some(Question::Stop(_)) => None,
            Some(question) => {
                self.edit(question, key.code);
                None
            }
            None => self.steer(key.code),
        }
    }

    fn command(&mut self, job: String, verb: &'static str) -> Option<Intent> {
        self.notice = Some((format!("{job}: {verb}..."), false));
        Some(Intent::Command(job, verb))
    }

    fn edit(&mut self, question: Question, key: KeyCode) {
        let text = if question == Question::Filter { &mut self.filter } else { &mut self.search };
        match key {
            KeyCode::Char(character) => text.push(character),
            KeyCode::Backspace => _ = text.pop(),
            KeyCode::Esc => text.clear(),
            _ => {}
        }
        self.question = (!matches!(key, KeyCode::Enter | KeyCode::Esc)).then_some(question);
        self.arrange();
    }

    fn steer(&mut self, key: KeyCode) -> Option<Intent> {
        let (row, page) = (self.selected_row().unwrap_or(0), self.window.1.max(1));
        match key {
            KeyCode::Char('q') => return Some(Intent::Quit),
            KeyCode::Up | KeyCode::Char('k') => self.select(row.saturating_sub(1)),
            KeyCode::Down | KeyCode::Char('j') => self.select(row + 1),
            KeyCode::PageUp => self.select(row.saturating_sub(page)),
            KeyCode::PageDown => self.select(row + page),
            KeyCode::Home | KeyCode::Char('g') => self.select(0),
            KeyCode::End | KeyCode::Char('G') => self.select(usize::MAX),
            KeyCode::Enter => self.is_open = !self.is_open,
            KeyCode::Esc if self.is_open => self.is_open = false,
            KeyCode::Esc => {
                (self.filter, self.search) = Default::default();
                self.arrange();
            }
            KeyCode::Char('f') => self.question = Some(Question::Filter),
            KeyCode::Char('/') => self.question = Some(Question::Search),
            KeyCode::Char('o') => {
                let orders = [Order::File, Order::Cpu, Order::Memory, Order::Restarts, Order::Trouble, Order::Name];
                self.order = orders[(self.order as usize + 1) % orders.len()];
                self.arrange();
            }
            KeyCode::Char('x') => self.question = self.selected.clone().map(Question::Stop),
            KeyCode::Char('s') => return self.command(self.selected.clone()?, "start"),
            KeyCode::Char('r') => return self.command(self.selected.clone()?, "restart"),
            KeyCode::Char('d') => return self.command(self.selected.clone()?, "deploy"),
            _ => {}
        }
        None
    }
}
