//! The faults of the actors in the tree.

use actix::{Context, Handler};

use super::Supervisor;
use crate::actors::tree::Fault;
use crate::api::FaultView;
use crate::rules::supervision::SupervisionInput;
use crate::vocabulary::limits;

/// One entry for each actor that has had a fault, with the most recent last.
#[derive(Default)]
pub(super) struct Faults(Vec<FaultView>);

impl Faults {
    pub fn views(&self) -> Vec<FaultView> {
        self.0.clone()
    }

    /// Notes that a new actor takes this name, and returns whether the old one had been given up.
    pub fn replace(&mut self, actor: &str) -> bool {
        self.0.iter_mut().find(|fault| fault.actor == actor).is_some_and(|fault| std::mem::take(&mut fault.failed))
    }
}

impl Handler<Fault> for Supervisor {
    type Result = ();

    fn handle(&mut self, Fault { actor, cause, budget_spent, vital }: Fault, ctx: &mut Context<Self>) {
        let sequel = match (budget_spent, vital) {
            (false, _) => "it is being rebuilt",
            (true, false) => "it has failed too often, and is given up",
            (true, true) => "it has failed too often, so the supervisor shuts down",
        };
        tracing::error!("the actor `{actor}` has a fault ({cause}); {sequel}");
        let faults = &mut self.core.faults.0;
        let count = faults.extract_if(.., |fault| fault.actor == actor).next().map_or(1, |earlier| earlier.count + 1);
        faults.drain(..(faults.len() + 1).saturating_sub(limits::INSTANCES));
        faults.push(FaultView { actor, count, failed: budget_spent && !vital, cause });
        if budget_spent && vital {
            self.advance(SupervisionInput::Broken, ctx);
        }
    }
}
