//! Changes the environment of the processes that start later, and of later renderings of the configuration's template.

use actix::{Context, Handler};

use super::Supervisor;
use crate::actors::services::SetVariables;
use crate::system::process::Environment;
use crate::vocabulary::limits;

impl Handler<SetVariables> for Supervisor {
    type Result = Result<(), String>;

    fn handle(&mut self, SetVariables(variables): SetVariables, _: &mut Context<Self>) -> Result<(), String> {
        let mut environment = self.core.environment.clone();
        for (name, value) in variables {
            if name.len() + value.len() > limits::VARIABLE_BYTES {
                return Err(format!(
                    "{} is longer than the limit of 128 KiB for one variable",
                    &name[..name.floor_char_boundary(80)]
                ));
            }
            if value.is_empty() { environment.remove(&name) } else { environment.set(name, value) }
        }
        // Past the kernel's limit, no job could start any more.
        let size = |environment: &Environment| {
            environment.iter().map(|(name, value)| name.len() + value.len() + 10).sum::<usize>()
        };
        if size(&environment) > limits::ENVIRONMENT_BYTES.max(size(&self.core.environment)) {
            return Err(format!("the environment would exceed the limit of {} MiB", limits::ENVIRONMENT_BYTES >> 20));
        }
        self.core.environment = environment;
        self.core.configure_reaper();
        Ok(())
    }
}
