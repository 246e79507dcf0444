//! Picks the probe for each kind of polled check.

use async_trait::async_trait;

use crate::config::blocks::check::ProbeSpec;
use crate::probe::{Probe, ProbeContext, memory, script, socket};
use crate::vocabulary::health::Outcome;

#[async_trait(?Send)]
impl Probe for ProbeSpec {
    async fn probe(&self, context: &ProbeContext) -> Outcome {
        match self {
            Self::Exec { command, output } => script::health(command.words(), *output, context).await,
            Self::Memory(limit) => memory::check(*limit, context).await,
            Self::Alive => Outcome::passing(""),
            Self::Script(command) => script::check(command.words(), context).await,
            Self::Http(spec) => spec.probe(context).await,
            Self::Tcp(spec) => socket::tcp(spec, context).await,
            Self::Udp(spec) => socket::udp(spec, context).await,
            Self::H2Ping(spec) => Box::pin(socket::h2_ping(spec, context)).await,
            Self::Grpc(spec) => spec.probe(context).await,
            Self::Docker(spec) => spec.probe(context).await,
            Self::Custom(plugin) => match plugin.built::<Box<dyn Probe>>() {
                Some(probe) => probe.probe(context).await,
                None => Outcome::critical(format!("`{}` is not a kind of check", plugin.name)),
            },
        }
    }
}
