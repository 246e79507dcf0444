//! ContainerPilot's flags that talk to a running supervisor.

use serde_json::Value;

use super::arguments::LegacyFlags;
use super::client::{Ask, Client};
use super::{CliResult, print};

/// If several flags are given, `-putenv` is sent before `-reload`, so that the reloaded template sees the variables.
pub(super) fn run(flags: &LegacyFlags, client: &Client) -> CliResult {
    for (route, pairs) in [("/v3/environ", &flags.putenv), ("/v3/metric", &flags.putmetric)] {
        // A name that is given twice needs a request of its own, or one value would be lost.
        let mut batch = serde_json::Map::new();
        for (name, value) in pairs {
            if batch.contains_key(name) {
                client.send(Ask::post(route).with(std::mem::take(&mut batch).into()))?;
            }
            batch.insert(name.clone(), Value::from(value.as_str()));
        }
        if !batch.is_empty() {
            client.send(Ask::post(route).with(batch.into()))?;
        }
    }
    if let Some(switch) = &flags.maintenance {
        client.send(Ask::post(format!("/v3/maintenance/{switch}")))?;
    }
    if flags.reload {
        client.send(Ask::post("/v3/reload"))?;
    }
    if flags.ping {
        client.send(Ask::get("/v3/ping"))?;
        print("ok\n")?;
    }
    Ok(())
}
