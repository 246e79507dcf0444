//! `pilotlight render`: fills a template from the environment and from a running supervisor's watches.

use std::path::Path;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::client::{Ask, Client};
use super::{CliResult, Failure, print_bytes};
use crate::api::{Overview, WatchView};
use crate::config::{ConfigError, Lookups, render_with, stray_bytes};
use crate::net::escape;
use crate::system::process::Environment;
use crate::system::safe_path;

pub(super) fn run(source: &Path, destination: Option<&Path>, client: &Client) -> CliResult {
    let label = source.display().to_string();
    let text = if label == "-" {
        stray_bytes::protect_file(std::io::stdin())
    } else {
        safe_path::read(source, nix::fcntl::OFlag::empty(), None).and_then(stray_bytes::protect_file)
    };
    let text = text.map_err(|error| Failure::Error(format!("cannot read {label}: {error}")))?;
    let environment = stray_bytes::protect_variables(&Environment::inherited());
    let rendering =
        render_with(&label, text, &environment, Some(Arc::new(client.clone()))).map_err(ConfigError::from)?;
    let output = stray_bytes::restore(rendering.output());
    safe_path::distrust_everyone();
    match destination.filter(|path| *path != "-") {
        Some(path) => safe_path::replace(path, &output)
            .map_err(|error| Failure::Error(format!("cannot write {}: {error}", path.display()))),
        None => print_bytes(&output),
    }
}

impl Client {
    fn look_up<T: serde::de::DeserializeOwned>(&self, path: String) -> Result<T, String> {
        self.json(Ask::get(path)).map_err(|failure| match failure {
            Failure::Error(why) | Failure::Usage(why) => why,
            Failure::Reported | Failure::OutputClosed => "the supervisor gave no answer".to_owned(),
        })
    }

    /// Fails if the catalog has not answered for the watch yet, since an empty result would drop every upstream.
    fn answered_watch(&self, name: &str) -> Result<WatchView, String> {
        let watch: WatchView = self.look_up(format!("/v3/watches/{}", escape(name)))?;
        if watch.instances.is_none() && watch.keys.is_none() {
            let why = watch.error.map(|why| format!(": {why}")).unwrap_or_default();
            return Err(format!("the catalog has not answered for `{name}` yet{why}"));
        }
        Ok(watch)
    }
}

impl Lookups for Client {
    fn instances(&self, name: &str) -> Result<Vec<(String, u16)>, String> {
        let instances =
            Some(self.answered_watch(name)?).filter(|watch| watch.keys.is_none()).and_then(|watch| watch.instances);
        let instances = instances.ok_or_else(|| format!("`{name}` follows keys, not a service"))?;
        Ok(instances.into_iter().map(|instance| (instance.address, instance.port)).collect())
    }

    /// `name` is a key, or the name of a watch on a single key. A key that does not exist gives an empty string.
    fn key(&self, name: &str) -> Result<String, String> {
        let overview: Overview = self.look_up("/v3/status?usage=false".to_owned())?;
        let path = name.trim_start_matches('/');
        let key_in = |watch: &WatchView| match (&watch.key, &watch.prefix) {
            (Some(key), _) if key == path || watch.name == name => Some(key.clone()),
            (_, Some(prefix)) if path.starts_with(prefix) => Some(path.to_owned()),
            _ => None,
        };
        let found = overview.watches.iter().find_map(|watch| Some((watch, key_in(watch)?)));
        let (watch, key) = found.ok_or_else(|| format!("no watch follows the key `{name}`; add one to `watches`"))?;
        let watch = self.answered_watch(&watch.name)?;
        let exact = watch.binary_keys.get(&key).and_then(|value| BASE64_STANDARD.decode(value).ok());
        let value = exact.or_else(|| Some(watch.keys?.remove(&key)?.into_bytes()));
        Ok(stray_bytes::protect(&value.unwrap_or_default()))
    }
}
