//! Handles `Reload` requests, from reading the file to sending the answer.
//!
//! The file is read on another thread, one read at a time. `Supervision` then applies one reload at a time.

use std::collections::VecDeque;
use std::sync::Arc;

use actix::{ActorFutureExt, AsyncContext, Context, Handler, fut};
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};

use super::reading::{log_refusal, off_thread, read};
use super::{Core, Prepared, Supervisor, env_files, ports};
use crate::actors::commands::instruct;
use crate::actors::services::{Part, Reload, ReloadAnswer};
use crate::api::{Difference, Progress};
use crate::config::Config;
use crate::logs;
use crate::rules::job::{Instruction, JobKey};
use crate::rules::supervision::{ReloadRefusal, STATE_DIR_STAYS, Scope, SupervisionInput};
use crate::system::process::own;
use crate::system::task::{Task, detach};
use crate::vocabulary::event::Name;
use crate::vocabulary::tokens::Busy;

#[derive(Default)]
pub(super) struct Reloads {
    /// The requests that wait for the next read of the file.
    asked: Vec<Reload>,
    /// Set while the file is being read. The token keeps the supervisor from exiting even if the last job ends.
    reading: Option<Busy>,
    accepted: VecDeque<Accepted>,
    under_way: Option<Accepted>,
    /// The rollouts of the reload under way.
    rollouts: Vec<RolloutResult>,
}

/// Resolves to an error message if the rollout fails.
type RolloutResult = LocalBoxFuture<'static, Option<String>>;

struct Accepted {
    prepared: Prepared,
    /// The log output that was opened when the file was read. If one read serves several requests, the first gets it.
    log: Option<logs::Output>,
    scope: Scope,
    answer: Option<ReloadAnswer<Difference>>,
    _busy: Busy,
}

impl Reloads {
    pub fn refuse_all(&mut self) {
        self.reading = None;
        for request in self.asked.drain(..) {
            request.refuse(ReloadRefusal::ShuttingDown);
        }
        for answer in self.accepted.drain(..).chain(self.under_way.take()).filter_map(|accepted| accepted.answer) {
            let _ = answer.send(Err(ReloadRefusal::ShuttingDown));
        }
    }

    /// Called after the actor is rebuilt, since a read that the old actor awaited will never be delivered.
    pub fn forget_reading(&mut self) {
        self.reading = None;
    }
}

impl Handler<Reload> for Supervisor {
    type Result = ();

    fn handle(&mut self, request: Reload, ctx: &mut Context<Self>) {
        self.request_reload(request, ctx);
    }
}

impl Supervisor {
    pub(super) fn request_reload(&mut self, request: Reload, ctx: &mut Context<Self>) {
        let core = &mut *self.core;
        if let Err(refusal) = core.rules.admit_reading(core.reloads.asked.len() + core.reloads.accepted.len()) {
            return request.refuse(refusal);
        }
        core.reloads.asked.push(request);
        self.read_if_asked(ctx);
    }

    pub(super) fn read_if_asked(&mut self, ctx: &mut Context<Self>) {
        let core = &mut *self.core;
        if core.reloads.asked.is_empty() || core.reloads.reading.is_some() {
            return;
        }
        core.reloads.reading = Some(core.rules.work().busy());
        let (asked, loader, environment) =
            (std::mem::take(&mut core.reloads.asked), core.loader.clone(), core.environment.clone());
        let open_log = asked.iter().any(Reload::changes_anything);
        let reading = off_thread(move || read(&loader, &environment, open_log));
        ctx.spawn(fut::wrap_future(reading).map(move |result, supervisor: &mut Self, ctx| {
            let _busy = supervisor.core.reloads.reading.take();
            supervisor.core.accept(asked, result, open_log);
            supervisor.advance(SupervisionInput::Poll, ctx);
            supervisor.read_if_asked(ctx);
        }));
    }
}

impl Core {
    /// The input that begins the next reload, if one waits and may begin.
    pub(super) fn begin_next_reload(&mut self) -> Option<SupervisionInput> {
        let next = self.reloads.accepted.pop_front_if(|_| self.rules.is_steady())?;
        tracing::info!("reloading the configuration");
        let next = self.reloads.under_way.insert(next);
        Some(SupervisionInput::Reload(next.prepared.config.clone(), next.scope))
    }

    pub(super) fn retire_extensions(&mut self, busy: &Busy) {
        let Some(next) = &self.reloads.under_way else { return };
        let outdated = self.extensions.extract_if(.., |(plugin, _)| !next.prepared.config.extensions.contains(plugin));
        let finish = |(_, extension): (_, crate::actors::extension::RunningExtension)| {
            let busy = busy.clone();
            Task::spawn(async move { _ = (extension.finish().await, busy) })
        };
        self.finishing = outdated.map(finish).collect();
    }

    /// Switches the log and the ports to the settings of the reload under way, and returns its configuration. At
    /// startup there is no reload, and this returns the initial configuration.
    pub(super) fn take_over_settings(&mut self) -> Prepared {
        let Some(next) = &mut self.reloads.under_way else { return self.prepared.clone() };
        let prepared = next.prepared.clone();
        if let Some(log) = next.log.take() {
            self.services.logger.reconfigure(prepared.config.logging.clone(), log);
        }
        prepared.log_warnings();
        if prepared.config.state_dir != self.prepared.config.state_dir {
            tracing::warn!("{STATE_DIR_STAYS}");
        }
        self.move_ports(&prepared);
        prepared
    }

    pub(super) fn deploy_for_reload(&mut self, key: JobKey, name: Name, deploy: Instruction, busy: Busy) {
        let Some((job, _)) = self.jobs.get(&key) else { return };
        let describe = move |result: Progress| match &result {
            Progress::Result { status: crate::api::Conclusion::Error, message, .. } => {
                Some(format!("{name}: {message}"))
            }
            Progress::Result { status, message, .. } if !result.is_success() => {
                Some(format!("{name}: {status}: {message}"))
            }
            _ => None,
        };
        self.reloads.rollouts.push(instruct(job, deploy, busy, None).map(describe).boxed_local());
    }

    /// Answers once the reload's rollouts have ended.
    pub(super) fn answer_reload(&mut self, difference: Difference) {
        let answer = self.reloads.under_way.take().and_then(|reload| reload.answer);
        let rollouts = std::mem::take(&mut self.reloads.rollouts);
        own::release_free_memory();
        if let Some(answer) = answer {
            self.answer_after(rollouts, difference, answer);
        }
    }

    fn answer_after(&self, rollouts: Vec<RolloutResult>, mut difference: Difference, answer: ReloadAnswer<Difference>) {
        let (directory, environment) = (self.directory.clone(), self.environment.clone());
        detach(async move {
            env_files::add_warnings(directory, environment, &mut difference).await;
            difference.failures.extend(join_all(rollouts).await.into_iter().flatten());
            let _ = answer.send(Ok(difference));
        });
    }

    /// The configuration in force, with the jobs in `only` taken from `next` and those in `dropped` removed.
    fn with_part(&self, next: &Config, Part { only, dropped }: &Part) -> Config {
        let kept = self.rules.jobs().map(|(_, job)| job).filter(|job| !only.contains(&*job.name));
        let jobs = kept.chain(next.jobs.iter().filter(|job| only.contains(&*job.name)));
        let jobs = jobs.filter(|job| !dropped.contains(&*job.name)).cloned().collect();
        // Take the extensions from `next` too, since a job in `only` may need a new one.
        let extensions = if only.is_empty() { &self.prepared.config } else { next }.extensions.clone();
        Config { jobs, extensions, warnings: Vec::new(), ..Config::clone(&self.prepared.config) }
    }

    fn accept(&mut self, asked: Vec<Reload>, read: Result<(Prepared, Option<logs::Output>), String>, is_real: bool) {
        let checked = read
            .and_then(|(prepared, log)| ports::check_free(&prepared, Some(&self.prepared)).map(|_| (prepared, log)));
        let checked = self.rules.admit_reading(0).and_then(|()| {
            checked.map_err(|why| {
                if is_real {
                    log_refusal("the configuration was not reloaded", &why);
                }
                ReloadRefusal::Invalid(why)
            })
        });
        let (prepared, mut log) = match checked {
            Ok(checked) => checked,
            Err(refusal) => {
                for request in asked {
                    request.refuse(refusal.clone());
                }
                return;
            }
        };
        for request in asked {
            let mut prepared = prepared.clone();
            let is_whole = !matches!(request, Reload::Apply { part: Some(_), .. } | Reload::Read(_));
            if let (false, Err(refusal)) = (is_whole, self.rules.admit_part(self.reloads.accepted.len())) {
                request.refuse(refusal);
                continue;
            }
            if let Reload::Apply { part: Some(part), .. } = &request {
                prepared.config = Arc::new(self.with_part(&prepared.config, part));
            }
            let (scope, answer) = match request {
                Reload::Read(answer) => {
                    let _ = answer.send(Ok((prepared.config.clone(), self.rules.work().busy())));
                    continue;
                }
                Reload::Apply { dry_run: true, answer, .. } => {
                    self.answer_after(Vec::new(), self.rules.difference_to(&prepared.config), answer);
                    continue;
                }
                Reload::Apply { dry_run: false, answer, .. } => (Scope::Changes, Some(answer)),
                Reload::Restart(answer) => {
                    let _ = answer.send(Ok(()));
                    // A full restart replaces one that is last in the queue and has not begun.
                    let superseded = self.reloads.accepted.pop_back_if(|last| last.scope == Scope::Everything);
                    log = log.or(superseded.and_then(|superseded| superseded.log));
                    (Scope::Everything, None)
                }
            };
            self.reloads.accepted.push_back(Accepted {
                prepared,
                log: log.take_if(|_| is_whole),
                scope,
                answer,
                _busy: self.rules.work().busy(),
            });
        }
    }
}
