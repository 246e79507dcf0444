//! The state of `top`: the supervisor's latest answers, and the operator's selection, filter and order.

use std::collections::{HashMap, VecDeque};

use ratatui::crossterm::event::KeyEvent;

use crate::api::{Health, JobState, JobView, LogLine, Overview, Progress};

/// How many samples of each job are kept.
pub(super) const HISTORY: usize = 30;

pub(super) enum Update {
    /// `None` if the supervisor does not answer.
    Status(Option<Box<Overview>>),
    Lines(String, Vec<LogLine>),
    Detail(Box<JobView>),
    Progress(String, Progress),
    Key(KeyEvent),
    Redraw,
    Quit,
}

#[derive(Debug, PartialEq)]
pub(super) enum Intent {
    Quit,
    /// A job's name and a verb, as in `/v3/jobs/{job}/{verb}`.
    Command(String, &'static str),
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Order {
    #[default]
    File,
    Cpu,
    Memory,
    Restarts,
    Trouble,
    Name,
}

/// What the bottom line is asking.
#[derive(Clone, PartialEq)]
pub(super) enum Question {
    Filter,
    Search,
    Stop(String),
}

#[derive(Default)]
pub(super) struct Dashboard {
    pub overview: Option<Overview>,
    pub is_lost: bool,
    /// By job: its CPU share and its memory, the latest last.
    pub histories: HashMap<String, VecDeque<[f32; 2]>>,
    /// Indices into `jobs()` of the jobs that pass the filter, in display order.
    pub rows: Vec<usize>,
    /// The selected job's name, so that the selection stays on that job when the order changes.
    pub selected: Option<String>,
    /// The first row on the screen, and how many fit there.
    pub window: (usize, usize),
    pub is_open: bool,
    pub lines: Vec<LogLine>,
    pub detail: Option<JobView>,
    pub order: Order,
    pub filter: String,
    pub search: String,
    pub question: Option<Question>,
    /// The latest progress message of a command, and whether it reports a failure.
    pub notice: Option<(String, bool)>,
}

impl Dashboard {
    pub fn jobs(&self) -> &[JobView] {
        self.overview.as_ref().map_or(&[], |overview| &overview.jobs)
    }

    pub fn selected_row(&self) -> Option<usize> {
        self.rows.iter().position(|at| Some(&self.jobs()[*at].name) == self.selected.as_ref())
    }

    pub fn apply(&mut self, update: Update) -> Option<Intent> {
        match update {
            Update::Status(None) => self.is_lost = true,
            Update::Status(Some(overview)) => self.take_status(*overview),
            Update::Lines(job, lines) if Some(&job) == self.selected.as_ref() => self.lines = lines,
            Update::Detail(job) if Some(&job.name) == self.selected.as_ref() => self.detail = Some(*job),
            Update::Lines(..) | Update::Detail(_) | Update::Redraw => {}
            Update::Progress(job, step) => {
                let has_failed = matches!(step, Progress::Result { .. }) && !step.is_success();
                let text = match step {
                    Progress::Instance { release, index, stage, .. } => format!("{release} instance {index} {stage}"),
                    Progress::Waiting { message } | Progress::Result { message, .. } => message,
                };
                self.notice = Some((format!("{job}: {text}"), has_failed));
            }
            Update::Key(key) => return self.press(key),
            Update::Quit => return Some(Intent::Quit),
        }
        None
    }

    fn take_status(&mut self, overview: Overview) {
        let mut earlier = std::mem::take(&mut self.histories);
        for job in &overview.jobs {
            let mut history = earlier.remove(&job.name).unwrap_or_default();
            history.drain(..history.len().saturating_sub(HISTORY - 1));
            history.push_back([job.cpu_percent.unwrap_or(0.0) as f32, job.memory_bytes.unwrap_or(0) as f32]);
            self.histories.entry(job.name.clone()).or_insert(history);
        }
        (self.overview, self.is_lost) = (Some(overview), false);
        self.arrange();
    }

    /// Filters and sorts the rows, and selects the first if the selected job is not among them.
    pub fn arrange(&mut self) {
        let (jobs, filter) = (self.jobs(), self.filter.to_lowercase());
        let fits = |job: &JobView| {
            job.name.to_lowercase().contains(&filter) || [job.state.name(), job.health.name()].contains(&&*filter)
        };
        let mut rows: Vec<usize> = (0..jobs.len()).filter(|at| fits(&jobs[*at])).collect();
        let weight = |job: &JobView| match self.order {
            Order::File | Order::Name => 0,
            Order::Cpu => job.cpu_percent.map_or(0, |percent| 1 + (10.0 * percent) as u64),
            Order::Memory => job.memory_bytes.unwrap_or(0),
            Order::Restarts => job.restarts,
            Order::Trouble => job.is_in_trouble().into(),
        };
        crate::system::sort::by_key(&mut rows, |at| {
            (std::cmp::Reverse(weight(&jobs[*at])), (self.order == Order::Name).then_some(&jobs[*at].name))
        });
        self.rows = rows;
        self.select(self.selected_row().unwrap_or(0));
    }

    pub fn select(&mut self, row: usize) {
        let name = self.rows.get(row).or(self.rows.last()).map(|at| self.jobs()[*at].name.clone());
        if name != self.selected {
            (self.selected, self.lines, self.detail) = (name, Vec::new(), None);
        }
    }
}

impl JobView {
    pub(super) fn is_in_trouble(&self) -> bool {
        matches!(self.state, JobState::Failed | JobState::Backoff)
            || self.health == Health::Unhealthy
            || self.crash_loop
            || self.blocked
    }
}
