//! How the time to start grows with the size of a configuration, for each way in which it can be large.

use serde_json::{Map, Value, json};

use crate::Result;
use crate::figures::{Figure, Samples, Shape, millis};
use crate::peers::Peer;
use crate::rig::{Rig, Trial};
use crate::work::pilot;

impl Shape {
    /// A configuration of this shape. Its job `last` runs `program` once all its other parts are up or done.
    fn config(self, size: usize, program: &str) -> Value {
        let names = || (0..size).map(|index| format!("part{index}"));
        let all = |prefix: &str, state: &str| -> Map<_, _> {
            names().map(|name| (format!("{prefix}{name}"), state.into())).collect()
        };
        let each = |entry: &dyn Fn(String) -> Value| Vec::from_iter(names().map(entry));
        let (mut config, needs) = match self {
            Self::Dependencies => {
                (json!({"jobs": each(&|name| json!({"name": name, "exec": "true"}))}), all("", "exitSuccess"))
            }
            Self::Dependants => {
                let mut jobs = each(&|name| json!({"name": name, "dependsOn": {"first": "started"}}));
                jobs.push(json!({"name": "first"}));
                (json!({"jobs": jobs}), all("", "started"))
            }
            Self::Links => {
                let link = |(name, before): (String, String)| json!({"name": name, "dependsOn": {before: "started"}});
                let jobs = names().skip(1).zip(names()).map(link).chain([json!({"name": "part0"})]);
                (json!({"jobs": Vec::from_iter(jobs)}), all("", "started"))
            }
            Self::Checks => {
                let checks = each(&|name| json!({"name": name, "ttl": "10m", "status": "passing"}));
                (json!({"jobs": [], "checks": checks}), all("check.", "healthy"))
            }
            Self::WatchedServices => {
                let jobs = each(&|name| json!({"name": name, "port": 80, "health": {"interval": "10m"}}));
                let watches = each(&|name| json!({"name": name, "interval": 1}));
                (json!({"jobs": jobs, "watches": watches}), all("watch.", "healthy"))
            }
        };
        let last = json!({"name": "last", "exec": [program, "serve"], "dependsOn": needs});
        config["jobs"].as_array_mut().into_iter().for_each(|jobs| jobs.push(last.clone()));
        config
    }

    fn time(self, rig: &Rig, size: usize) -> Result<f64> {
        let trial = &mut Trial::new(rig, Peer::Pilotlight)?;
        let supervisor = trial.start(pilot(trial, self.config(size, &rig.job))?)?;
        Ok(millis(trial.stamps(1)?[0].time - supervisor.time))
    }
}

pub fn measure(rig: &Rig, size: usize) -> Result<Samples> {
    let growth = |shape: Shape| Ok((Figure::Growth(shape), shape.time(rig, size)? / shape.time(rig, size / 10)?));
    Shape::ALL.into_iter().map(growth).collect()
}
