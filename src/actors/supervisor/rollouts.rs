//! Rollouts to a new definition, which change a job without a reload.

use std::sync::Arc;

use actix::{Context, Handler, Message};

use super::{Core, Directory, JobHandle, Supervisor, signalled};
use crate::actors::{control, signals};
use crate::config::job::JobSpec;

/// A job's key, and the definition that a rollout is taking it to.
pub(super) type Incoming = (u64, Arc<JobSpec>);

#[derive(Message)]
#[rtype(result = "()")]
pub(crate) enum Rollout {
    Begins(u64, Arc<JobSpec>),
    Succeeded(u64, Arc<JobSpec>),
    Failed(Arc<JobSpec>),
}

impl Handler<Rollout> for Supervisor {
    type Result = ();

    fn handle(&mut self, news: Rollout, _: &mut Context<Self>) {
        let core = &mut *self.core;
        match news {
            Rollout::Begins(key, spec) => core.incoming.push((key, spec)),
            Rollout::Succeeded(key, spec) => {
                core.forget_incoming(&spec);
                let Directory { config, jobs, watches, .. } = &*core.directory;
                let update = |job: &JobHandle| JobHandle {
                    spec: if job.key == key { &spec } else { &job.spec }.clone(),
                    ..job.clone()
                };
                core.directory =
                    Arc::new(Directory::new(config.clone(), jobs.iter().map(update).collect(), watches.clone()));
            }
            Rollout::Failed(spec) => core.forget_incoming(&spec),
        }
        core.provide_for_jobs();
    }
}

impl Core {
    /// Only one, since two requests can share a reading of the file, and the second is refused.
    fn forget_incoming(&mut self, spec: &Arc<JobSpec>) {
        if let Some(position) = self.incoming.iter().rposition(|(_, other)| Arc::ptr_eq(other, spec)) {
            self.incoming.remove(position);
        }
    }

    /// Admits the jobs' users to the socket, and catches the signals that they want.
    pub(super) fn provide_for_jobs(&self) {
        let jobs =
            || self.directory.jobs.iter().map(|job| &*job.spec).chain(self.incoming.iter().map(|(_, spec)| &**spec));
        let users = jobs().filter_map(|job| job.settings.user.clone()).collect();
        self.loader.authors.add_job_users(&users);
        self.control.do_send(control::Request::Admit(users));
        if !self.embedded {
            self.signals.do_send(signals::Catch(signalled::caught(self.directory.config.dialect, jobs())));
        }
    }
}
