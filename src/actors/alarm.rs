//! One timer that serves all of an actor's deadlines.

use std::time::Instant;

use actix::{Actor, ActorFutureExt, AsyncContext, Context, SpawnHandle, fut};

/// An actor with an alarm.
pub(super) trait Timed: Actor<Context = Context<Self>> {
    fn alarm(&mut self) -> &mut Alarm;

    /// Called when the alarm goes off. A cancelled timer can still fire, so check which deadlines have really passed.
    fn ring(&mut self, ctx: &mut Context<Self>);

    fn set_alarm(&mut self, deadline: Option<Instant>, ctx: &mut Context<Self>) {
        let armed = &mut self.alarm().0;
        if armed.map(|(at, _)| at) == deadline {
            return;
        }
        if let Some((_, timer)) = armed.take() {
            ctx.cancel_future(timer);
        }
        *armed = deadline.map(|at| {
            let ring = move |(), actor: &mut Self, ctx: &mut Context<Self>| {
                actor.alarm().0.take_if(|(armed_for, _)| *armed_for == at);
                actor.ring(ctx);
            };
            (at, ctx.spawn(fut::wrap_future(tokio::time::sleep_until(at.into())).map(ring)))
        });
    }
}

#[derive(Default)]
pub(super) struct Alarm(Option<(Instant, SpawnHandle)>);
