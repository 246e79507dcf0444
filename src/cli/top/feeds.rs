//! The threads that poll the supervisor, so that a slow answer never delays the handling of a key press.

use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use super::model::Update;
use crate::api::{LogLine, Overview, Progress};
use crate::cli::Failure;
use crate::cli::client::{Ask, Client, parse};
use crate::net::escape;

const REFRESH: Duration = Duration::from_secs(1);
/// With many jobs, the pause between status requests is this much for each job, which keeps the supervisor's work to a
/// few percent of a core.
const PAUSE_FOR_JOB: Duration = Duration::from_micros(1500);
const LOG_REFRESH: Duration = Duration::from_millis(400);
const LOG_LINES: usize = 500;

/// The selected job, and whether it is opened.
type Focus = Option<(String, bool)>;

pub(super) struct Feeds {
    client: Client,
    updates: Sender<Update>,
    focus: Focus,
    to_job_feed: Sender<Focus>,
    /// Makes `follow_status` refresh early.
    to_status_feed: Sender<()>,
}

impl Feeds {
    pub fn start(client: &Client, updates: &Sender<Update>) -> Self {
        let ((to_job_feed, focuses), (to_status_feed, hurries)) = (channel(), channel());
        let (of_status, of_job) = ((client.clone(), updates.clone()), (client.clone(), updates.clone()));
        std::thread::spawn(move || follow_status(&of_status.0, &of_status.1, &hurries));
        std::thread::spawn(move || follow_job(&of_job.0, &of_job.1, &focuses));
        Self { client: client.clone(), updates: updates.clone(), focus: None, to_job_feed, to_status_feed }
    }

    pub fn focus(&mut self, job: Option<&str>, is_open: bool) {
        let focus = job.map(|job| (job.to_owned(), is_open));
        if std::mem::replace(&mut self.focus, focus.clone()) != focus {
            let _ = self.to_job_feed.send(focus);
        }
    }

    pub fn command(&self, job: String, verb: &'static str) {
        let (client, updates, hurry) = (self.client.clone(), self.updates.clone(), self.to_status_feed.clone());
        std::thread::spawn(move || {
            let tell = |step| _ = (updates.send(Update::Progress(job.clone(), step)), hurry.send(()));
            let ask = Ask::post(format!("/v3/jobs/{}/{verb}", escape(&job))).unhurried();
            if let Err(Failure::Error(why)) = client.lines(ask, |line| parse(line).map(tell)) {
                tell(Progress::result(crate::api::Conclusion::Error, why));
            }
        });
    }
}

fn follow_status(client: &Client, updates: &Sender<Update>, hurries: &Receiver<()>) {
    loop {
        let status = client.json::<Overview>(Ask::get("/v3/status")).ok();
        let pause = REFRESH.max(PAUSE_FOR_JOB * status.as_ref().map_or(0, |status| status.jobs.len() as u32));
        let _ = updates.send(Update::Status(status.map(Box::new)));
        std::thread::sleep(pause / 4);
        if hurries.recv_timeout(pause - pause / 4) == Err(RecvTimeoutError::Disconnected) {
            return;
        }
        hurries.try_iter().for_each(drop);
    }
}

fn follow_job(client: &Client, updates: &Sender<Update>, focuses: &Receiver<Focus>) {
    let mut focus = None;
    loop {
        match focuses.recv_timeout(LOG_REFRESH) {
            Ok(next) => focus = focuses.try_iter().last().unwrap_or(next),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        let Some((job, is_open)) = &focus else { continue };
        let (ask, mut lines) =
            (Ask::get(format!("/v3/logs?job={}&lines={LOG_LINES}", escape(job))), Vec::<LogLine>::new());
        if client.lines(ask, |line| parse(line).map(|line| lines.push(line))).is_ok() {
            let _ = updates.send(Update::Lines(job.clone(), lines));
        }
        let detail =
            is_open.then(|| client.json::<Overview>(Ask::get(format!("/v3/jobs/{}?usage=false", escape(job)))).ok());
        if let Some(detail) = detail.flatten().and_then(|overview| overview.jobs.into_iter().next()) {
            let _ = updates.send(Update::Detail(Box::new(detail)));
        }
    }
}
