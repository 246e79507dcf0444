//! Follows a cron schedule, which unlike every other deadline goes by the wall clock.

use jiff::Timestamp;

use super::JobAddress;
use crate::config::blocks::trigger::Trigger;
use crate::rules::cron::CronClock;
use crate::rules::job::{Input, JobMessage};
use crate::system::task::Task;

pub(super) fn follow(trigger: &Trigger, job: &JobAddress) -> Option<Task> {
    let Trigger::Cron(schedule) = trigger else { return None };
    let (schedule, job) = (schedule.clone(), job.clone());
    Some(Task::spawn(async move {
        let mut clock = CronClock { covered: Timestamp::now() };
        loop {
            let (due, sleep) = clock.look(&schedule, Timestamp::now());
            if due {
                job.do_send(JobMessage::from(Input::CronDue));
            }
            tokio::time::sleep(sleep).await;
        }
    }))
}
