//! Checks that are added and removed through the control socket.

use std::sync::Arc;

use actix::{Context, Handler, Message, ResponseFuture};
use serde_json::Value;

use super::{CheckRefusal, CheckRegistry, RegistryState};
use crate::actors::directory::Directory;
use crate::config::blocks::check::CheckSpec;
use crate::config::dialects::check_files::parse_registration;
use crate::system::state::{StoredCheck, StoredStatus};
use crate::vocabulary::limits;

impl RegistryState {
    pub(super) fn restore_registrations(&mut self, directory: &Directory) {
        for (stored, writers) in self.store.load::<StoredCheck>() {
            match parse_registration(&stored.definition, &self.plugins) {
                Ok(check) if check.runs_commands() && !directory.config.control.enable_script_checks => {
                    tracing::warn!(
                        "stateDir: the check `{}` is left out, because `control.enableScriptChecks` is off",
                        stored.id
                    );
                }
                Ok(check) if check.runs_commands() && !self.authors.job_users_among(&writers).is_empty() => {
                    tracing::warn!(
                        "stateDir: the check `{}` is left out, because it runs a command and a job's user owns its file or can write to it",
                        stored.id
                    );
                }
                Ok(check) => {
                    _ = self
                        .registered
                        .insert(check.id.clone(), Arc::new(check).naming_jobs(|name| directory.has_job(name)))
                }
                Err(error) => tracing::warn!("stateDir: the check `{}` is left out: {error}", stored.id),
            }
        }
    }

    fn admit(&self, definition: &mut Value) -> Result<Arc<CheckSpec>, CheckRefusal> {
        let check =
            parse_registration(definition, &self.plugins).map_err(|error| CheckRefusal::Invalid(error.to_string()))?;
        let Some(directory) = &self.directory else {
            return Err(CheckRefusal::Invalid("the supervisor is still starting".to_owned()));
        };
        if check.runs_commands() && !directory.config.control.enable_script_checks {
            return Err(CheckRefusal::Forbidden(
                "script and Docker checks can be registered only with `control.enableScriptChecks: true`".to_owned(),
            ));
        }
        if self.registered.len() >= limits::RUNTIME_CHECKS && !self.registered.contains_key(&check.id) {
            return Err(CheckRefusal::Invalid(format!(
                "the limit of {} registered checks is reached",
                limits::RUNTIME_CHECKS
            )));
        }
        self.refuse_if_of_job(&check.id)?;
        let check = Arc::new(check).naming_jobs(|name| directory.has_job(name));
        if let Some(job) = check.service() {
            if !directory.has_job(job) {
                return Err(CheckRefusal::Invalid(directory.no_such_job(job)));
            }
            // Store the job's name in place of Consul's service id, which contains the hostname, and that may change.
            let entries = definition.as_object_mut().into_iter().flatten();
            for (_, value) in entries.filter(|(key, _)| key.replace('_', "").eq_ignore_ascii_case("serviceid")) {
                *value = (**job).into();
            }
        }
        let others = self.definitions().map(|other| &**other).filter(|other| other.id != check.id);
        directory.config.admit_checks(others.chain([&*check])).map_err(CheckRefusal::Invalid)?;
        Ok(check)
    }

    fn refuse_if_of_job(&self, id: &str) -> Result<(), CheckRefusal> {
        match self
            .living(id)
            .find(|check| check.placement.spec.source().is_none())
            .and_then(|check| check.placement.job.as_ref())
        {
            Some(job) => Err(CheckRefusal::Invalid(format!(
                "the check `{id}` is part of the job `{job}`; change it in the configuration"
            ))),
            None => Ok(()),
        }
    }
}

/// Adds or replaces a check. The answer comes once it is stored.
#[derive(Message)]
#[rtype(result = "Result<(), CheckRefusal>")]
pub(crate) struct Register(pub Value);

impl Handler<Register> for CheckRegistry {
    type Result = ResponseFuture<Result<(), CheckRefusal>>;

    fn handle(&mut self, Register(mut definition): Register, _: &mut Context<Self>) -> Self::Result {
        let state = &mut *self.state;
        let saving = state.admit(&mut definition).map(|check| {
            let stored = StoredCheck { id: check.id.to_string(), definition };
            state.registered.insert(check.id.clone(), check);
            state.distribute(false);
            state.store.save(&stored)
        });
        Box::pin(async {
            saving?.await;
            Ok(())
        })
    }
}

/// Removes a check. A check from the configuration comes back at the next reload.
#[derive(Message)]
#[rtype(result = "Result<(), CheckRefusal>")]
pub(crate) struct Deregister(pub String);

impl Handler<Deregister> for CheckRegistry {
    type Result = ResponseFuture<Result<(), CheckRefusal>>;

    fn handle(&mut self, Deregister(id): Deregister, _: &mut Context<Self>) -> Self::Result {
        let state = &mut *self.state;
        let removing = state.refuse_if_of_job(&id).and_then(|()| {
            state.registered.remove(&*id).or(state.configured.remove(&*id)).ok_or_else(|| state.unknown(&id))?;
            state.statuses.remove(&id);
            state.enrolled.remove(&id);
            state.distribute(false);
            Ok((state.store.remove::<StoredStatus>(&id), state.store.remove::<StoredCheck>(&id)))
        });
        Box::pin(async {
            let (status, check) = removing?;
            tokio::join!(status, check);
            Ok(())
        })
    }
}
