//! What the end of a job means for those that wait for it, and for the exit code.

use actix::{Context, Handler, Message};

use super::shutdown::Why;
use super::{INTERNAL_ERROR, Mode, Supervisor};
use crate::actors::bus;
use crate::actors::job::{Ending, How, SourceEnd};
use crate::actors::tokens::Busy;
use crate::config::job::Essential;
use crate::event::Name;

#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct JobEnded {
    pub key: u64,
    pub name: Name,
    pub ordinal: u32,
    pub ending: Ending,
    pub busy: Busy,
}

impl Handler<JobEnded> for Supervisor {
    type Result = ();

    fn handle(&mut self, JobEnded { key, name, ordinal, ending, busy }: JobEnded, ctx: &mut Context<Self>) {
        let core = &mut *self.core;
        let directory = core.directory.clone();
        let is_being_replaced = matches!(&core.mode, Mode::Reloading(reloading) if reloading.replaces(key));
        let (Some(entry), Some(job)) = (core.jobs.get_mut(&key), directory.find(&name, ordinal)) else {
            return;
        };
        if is_being_replaced || (ending.how == How::Closed && !matches!(core.mode, Mode::ShuttingDown(_))) {
            return;
        }
        entry.ending = Some(ending);

        // Namesakes tend to end in their order, so the last is the likeliest to cut this short.
        let endings: Option<Vec<Ending>> =
            directory.named(&name).rev().map(|job| core.jobs.get(&job.key)?.ending).collect();
        if let Some(endings) = endings.filter(|_| ending.how != How::Closed) {
            let (failed, ran) =
                (endings.iter().any(|ending| ending.failed), endings.iter().any(|ending| ending.code.is_some()));
            core.links.bus.do_send(bus::End(SourceEnd { source: name, at: ending.at, failed, ran }, busy.clone()));
        }

        match (job.spec.essential, ending.how) {
            (Essential::Always, How::Closed) => core.exit_code = core.exit_code.or(ending.code),
            (Essential::Always, How::ByItself | How::Stranded) => {
                core.exit_code.get_or_insert(ending.code.unwrap_or(1));
                self.shut_down(Why::Essential(ending.at), ctx);
            }
            // A hook's failure wins over the code of the job whose end it followed.
            (Essential::OnFailure, How::ByItself | How::Stranded) if ending.failed => {
                let is_hook = job.spec.trigger.topic().is_some_and(|topic| topic.kind.is_farewell())
                    && core.exit_code != Some(INTERNAL_ERROR);
                core.exit_code =
                    core.exit_code.filter(|code| *code != 0 && !is_hook).or(Some(ending.code.unwrap_or(1)));
                self.shut_down(Why::Essential(ending.at), ctx);
            }
            (Essential::No | Essential::OnFailure, _) => {}
        }
    }
}
