//! Commands on a job by its name, for the control socket, extensions and embedding programs.

use std::rc::Rc;
use std::sync::Arc;

use actix::Addr;
use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot};

use super::ask::{NoAnswer, ask};
use super::directory::JobHandle;
use super::job::{Job, RunCommand, SendSignal};
use super::services::{Inspect, Reload, Services};
use crate::api::{Conclusion, Progress};
use crate::config::Config;
use crate::rules::job::Instruction;
use crate::system::process::Signal;
use crate::system::task::detach;
use crate::vocabulary::tokens::Busy;

/// What can be done to a job while the supervisor runs. Each variant does what the `pilotlight` subcommand of the same
/// name does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum JobCommand {
    /// Starts it now, whatever it waits for.
    Start,
    /// Stops it until it is started again.
    Stop,
    /// Stops and starts it, or under `deploy` replaces its instances. A job that waits goes on waiting.
    Restart,
    /// Reads the file again and replaces its instances without downtime.
    Deploy,
    /// Changes the number of its instances.
    Scale(u32),
    /// Sends the signal of this number to each instance's main process.
    Signal(i32),
    /// Gives up the rollout under way: `deploy --cancel`.
    CancelDeploy,
    /// Rolls out the definition before the current one.
    Rollback,
}

/// Why a [`JobCommand`] failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CommandError(pub(crate) String);

type Sender = mpsc::UnboundedSender<Progress>;

/// Starts the command, and returns a channel of its progress. The command finishes even if nobody reads the channel.
pub(super) fn issue(services: Rc<Services>, job: String, command: JobCommand) -> mpsc::UnboundedReceiver<Progress> {
    let (progress, followed) = mpsc::unbounded_channel();
    detach(async move {
        let result = carry_out(&services, &job, command, &progress).await;
        let _ = progress.send(result.unwrap_or_else(|refusal| Progress::result(Conclusion::Refused, refusal)));
    });
    followed
}

/// Starts the command. The future resolves to its result, without the progress.
pub(crate) fn run(
    services: Rc<Services>,
    job: &str,
    command: JobCommand,
) -> impl Future<Output = Result<(), CommandError>> + use<> {
    let mut progress = issue(services, job.to_owned(), command);
    async move {
        while let Some(step) = progress.recv().await {
            if let Progress::Result { status, message, .. } = step {
                return if status == Conclusion::Ok { Ok(()) } else { Err(CommandError(message)) };
            }
        }
        Err(CommandError("the supervisor has exited".to_owned()))
    }
}

async fn carry_out(
    services: &Services,
    name: &str,
    command: JobCommand,
    progress: &Sender,
) -> Result<Progress, String> {
    let directory = ask(&services.inspect, Inspect).await.map_err(|error| error.to_string())?.directory;
    let mut last = Err(directory.no_such_job(name));
    // Several jobs can share a name, and the command applies to each of them.
    for job in directory.named(name) {
        let give = |command, busy| instruct(&job.address, command, busy, Some(progress.clone()));
        let busy = || services.activity.busy();
        let result = match command {
            JobCommand::Start => give(Instruction::Start, busy()).await,
            JobCommand::Stop => give(Instruction::Stop, busy()).await,
            JobCommand::Restart => give(Instruction::Restart, busy()).await,
            JobCommand::Scale(replicas) => give(Instruction::Scale(replicas), busy()).await,
            JobCommand::Deploy => {
                let (config, busy) = read_file(services).await?;
                give(Instruction::Deploy(config), busy).await
            }
            JobCommand::Rollback => match give(Instruction::Rollback, busy()).await {
                Progress::Result { status: Conclusion::Ok, message, .. } => {
                    Progress::result(Conclusion::Ok, format!("{message}; files on disk are not restored"))
                }
                failure => failure,
            },
            JobCommand::CancelDeploy => give(Instruction::Cancel, busy()).await,
            JobCommand::Signal(number) => signal(job, Signal::unchecked(number)).await?,
        };
        if !result.is_success() {
            return Ok(result);
        }
        last = Ok(result);
    }
    last
}

async fn signal(job: &JobHandle, signal: Signal) -> Result<Progress, String> {
    let deliveries = ask(&*job.address, SendSignal(signal)).await.map_err(|error| error.to_string())??;
    let count = deliveries.len();
    match join_all(deliveries).await.into_iter().flatten().next() {
        Some(refused) => Ok(Progress::result(Conclusion::Error, refused.to_string())),
        None => Ok(Progress::result(
            Conclusion::Ok,
            format!("signalled {count} process{}", if count == 1 { "" } else { "es" }),
        )),
    }
}

/// Sends the command to the job at once. The future forwards each step to `progress`, and resolves to the result.
pub(super) fn instruct(
    job: &Addr<Job>,
    command: Instruction,
    busy: Busy,
    progress: Option<Sender>,
) -> impl Future<Output = Progress> + use<> {
    let (sender, mut steps) = mpsc::unbounded_channel();
    job.do_send(RunCommand { command, progress: sender, busy });
    async move {
        while let Some(step) = steps.recv().await {
            match (&step, &progress) {
                (Progress::Result { .. }, _) => return step,
                (_, Some(progress)) => _ = progress.send(step),
                (_, None) => {}
            }
        }
        Progress::result(Conclusion::Aborted, "the job has been removed")
    }
}

async fn read_file(services: &Services) -> Result<(Arc<Config>, Busy), String> {
    let (answer, config) = oneshot::channel();
    services.reload.do_send(Reload::Read(answer));
    config.await.map_err(|_| NoAnswer.to_string())?.map_err(|refusal| refusal.to_string())
}
