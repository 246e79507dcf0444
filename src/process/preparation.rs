//! What a job's settings ask of the file system before each start: its folders, and its variables from files.

use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;

use super::{Environment, Settings, dotenv};
use crate::accounts::Identity;
use crate::limits::VARIABLE_BYTES;
use crate::safe_path::{self, Folder};

impl Settings {
    fn within_workdir(&self, path: &Path) -> PathBuf {
        self.workdir.as_deref().unwrap_or(Path::new("")).join(path)
    }
}

pub(crate) fn make_folders(settings: &Settings) -> Result<(), String> {
    let user = settings.user.as_deref().filter(|_| !settings.folders.is_empty()).map(Identity::resolve).transpose()?;
    for folder in &settings.folders {
        let path = settings.within_workdir(&folder.path);
        Folder::provide(&path, user.as_ref(), folder.mode)
            .map_err(|error| format!("dirs: {}: {error}", path.display()))?;
    }
    Ok(())
}

pub(super) fn add_variables(
    settings: &Settings,
    user: Option<&Identity>,
    environment: &mut Environment,
) -> Result<(), String> {
    environment.extend(settings.env_defaults.iter().map(|(name, value)| (name, value)));
    for file in &settings.env_files {
        let path = settings.within_workdir(&file.path);
        if file.is_required || !matches!(path.try_exists(), Ok(false)) {
            dotenv::apply(&path, user, environment)?;
        }
    }
    environment.extend(settings.env.iter().map(|(name, value)| (name, value)));
    for (name, path) in &settings.env_from_files {
        let path = settings.within_workdir(path);
        let value = read_value(&path, user);
        environment
            .set(name, value.map_err(|error| format!("envFromFile.{name}: cannot read {}: {error}", path.display()))?);
    }
    Ok(())
}

/// The bytes as they are, since a secret need not be text, less the last line end.
fn read_value(path: &Path, user: Option<&Identity>) -> io::Result<OsString> {
    let (file, mut value) = (safe_path::read(path, OFlag::O_NONBLOCK, user)?, Vec::new());
    file.take(VARIABLE_BYTES as u64 + 1).read_to_end(&mut value)?;
    if value.len() > VARIABLE_BYTES {
        return Err(io::Error::other("it is larger than a variable can be"));
    } else if value.contains(&0) {
        return Err(io::Error::other(
            "it holds a NUL byte, which a variable cannot; if it is UTF-16, save it as UTF-8",
        ));
    }
    if value.pop_if(|last| *last == b'\n').is_some() {
        value.pop_if(|last| *last == b'\r');
    }
    Ok(OsString::from_vec(value))
}
