//! What each signal to the supervisor means.

use std::collections::BTreeSet;

use actix::{ActorFutureExt, AsyncContext, Context, Handler, Message, fut};
use futures_util::future::join_all;
use libc::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use tokio::sync::oneshot;

use super::shutdown::Why;
use super::{ReloadKind, Supervisor};
use crate::actors::job::SendSignal;
use crate::actors::survey::ask;
use crate::config::Dialect;
use crate::config::job::JobSpec;
use crate::event::{Event, EventKind};
use crate::process::Signal;

const STOPPING: [i32; 3] = [SIGTERM, SIGINT, SIGQUIT];

/// Signals that are about our own process, or that no process can catch.
const NEVER_FORWARDED: [i32; 14] = [
    libc::SIGKILL,
    libc::SIGSTOP,
    libc::SIGCHLD,
    libc::SIGSEGV,
    libc::SIGILL,
    libc::SIGFPE,
    libc::SIGBUS,
    libc::SIGABRT,
    libc::SIGTRAP,
    libc::SIGSYS,
    libc::SIGPIPE,
    libc::SIGTTIN,
    libc::SIGTTOU,
    libc::SIGTSTP,
];

pub(super) fn caught<'a>(dialect: Dialect, jobs: impl Iterator<Item = &'a JobSpec>) -> BTreeSet<i32> {
    match dialect {
        Dialect::CommandOnly => {
            Signal::all().map(Signal::number).filter(|signal| !NEVER_FORWARDED.contains(signal)).collect()
        }
        Dialect::Two | Dialect::Three => {
            let forwarded = jobs.flat_map(|job| &job.forward_signals).map(|signal| signal.number());
            STOPPING.into_iter().chain([SIGHUP, SIGUSR1, SIGUSR2]).chain(forwarded).collect()
        }
    }
}

#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Signalled(pub i32);

impl Handler<Signalled> for Supervisor {
    type Result = ();

    fn handle(&mut self, Signalled(signal): Signalled, ctx: &mut Context<Self>) {
        let directory = self.core.directory.clone();
        let dialect = directory.config.dialect;
        if dialect == Dialect::CommandOnly && !self.core.is_shutting_down() {
            let forward =
                async move { join_all(directory.jobs.iter().map(|job| ask(&job.address, SendSignal(signal)))).await };
            ctx.spawn(fut::wrap_future(forward).map(move |reached, supervisor: &mut Self, ctx| {
                // With the command not running, a request to stop is for us.
                if STOPPING.contains(&signal) && !reached.iter().any(|count| matches!(count, Ok(1..))) {
                    supervisor.shut_down(Why::Asked, ctx);
                }
            }));
            return;
        }
        directory.listening_for(signal).for_each(|job| job.address.do_send(SendSignal(signal)));
        match signal {
            SIGINT if self.core.was_asked_to_stop() => self.kill_everything(ctx),
            SIGTERM | SIGINT | SIGQUIT => self.shut_down(Why::Asked, ctx),
            SIGHUP if dialect == Dialect::Two => self.request_reload(ReloadKind::Restart(oneshot::channel().0), ctx),
            SIGUSR1 if dialect == Dialect::Two => {
                let on = !self.core.maintenance;
                self.core.set_maintenance(on);
            }
            SIGHUP => {
                self.reread_check_folders(ctx);
                self.core.links.publish(Event::new("SIGHUP", EventKind::Signal, ""));
            }
            SIGUSR2 => self.core.links.publish(Event::new("SIGUSR2", EventKind::Signal, "")),
            SIGUSR1 => self.core.links.logger.reopen(),
            _ => {}
        }
    }
}
