//! What a job's settings ask of the file system before each start: its folders, and its variables from files.

use std::ffi::OsString;
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use nix::fcntl::OFlag;
use nix::sys::stat::{FileStat, stat};

use super::credentials::{CAP_CHOWN, as_user, has_capability};
use super::{Environment, Settings, dotenv};
use crate::system::accounts::Identity;
use crate::system::safe_path::{self, Folder, RefusedLink};
use crate::vocabulary::limits::VARIABLE_BYTES;

pub(crate) fn make_folders(settings: &Settings) -> Result<(), String> {
    let user = settings.job_user().filter(|_| !settings.folders.is_empty()).map(|user| user.resolve()).transpose()?;
    for folder in &settings.folders {
        let path = settings.within_workdir(&folder.path);
        make_folder(&path, user.as_ref(), folder.mode).map_err(|error| format!("dirs: {}: {error}", path.display()))?;
    }
    Ok(())
}

/// Makes the folder as root, and falls back to making it as `user`, who may succeed where root lacks a capability.
fn make_folder(path: &Path, user: Option<&Identity>, mode: Option<u32>) -> io::Result<()> {
    let provide = || Folder::provide(path, user, mode);
    let Some(user) = user else { return provide() };
    // Without CAP_CHOWN root could not give the user a folder that it has made, so the user tries first. The outcome is
    // ignored, since root's attempt below reports any error.
    if !has_capability(CAP_CHOWN) {
        as_user(user, provide);
    }
    provide().or_else(|error| {
        let look = || provide().and_then(|()| Ok(stat(path)?));
        let folder = as_user(user, look).unwrap_or_else(|| Ok(stat(path)?)).ok();
        let can_be_used = |folder: &FileStat| {
            folder.st_mode & libc::S_IFMT == libc::S_IFDIR && user.may(libc::S_IWOTH | libc::S_IXOTH, folder)
        };
        // The job only needs to write to the folder, so a refused change of owner or mode does not fail the start.
        let is_refused_link = error.get_ref().is_some_and(|cause| cause.is::<RefusedLink>());
        let Some(folder) = folder.filter(|folder| can_be_used(folder) && !is_refused_link) else { return Err(error) };
        if mode.is_some_and(|mode| mode & 0o777 != folder.st_mode & 0o777) {
            tracing::warn!("dirs: {} keeps its mode of {:04o}: {error}", path.display(), folder.st_mode & 0o7777);
        }
        Ok(())
    })
}

/// A hash of what one start read from each `envFile`, and then from each `envFromFile`. It is `None` for a file that is
/// missing.
pub(super) type FileHashes = Vec<Option<u64>>;

fn hash(content: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(content);
    hasher.finish()
}

pub(super) fn add_variables(
    settings: &Settings,
    user: Option<&Identity>,
    environment: &mut Environment,
) -> Result<FileHashes, String> {
    let mut hashes = FileHashes::new();
    environment.extend(settings.env_defaults.iter().map(|(name, value)| (name, value)));
    for file in &settings.env_files {
        let path = settings.within_workdir(&file.path);
        let is_wanted = file.is_required || !matches!(path.try_exists(), Ok(false));
        let text = is_wanted.then(|| dotenv::load(&path, user)).transpose()?;
        hashes.push(text.as_ref().map(|text| hash(text.content.as_bytes())));
        if let Some(text) = text {
            dotenv::apply(&path, &text, environment)?;
        }
    }
    environment.extend(settings.env.iter().map(|(name, value)| (name, value)));
    for (name, path) in &settings.env_from_files {
        let path = settings.within_workdir(path);
        let value = read_value(&path, user)
            .map_err(|error| format!("envFromFile.{name}: cannot read {}: {error}", path.display()))?;
        hashes.push(Some(hash(value.as_bytes())));
        environment.set(name, value);
    }
    Ok(hashes)
}

/// The file's content without its final line end. It is not decoded, since a secret need not be text.
fn read_value(path: &Path, user: Option<&Identity>) -> io::Result<OsString> {
    let (file, mut value) = (safe_path::read(path, OFlag::O_NONBLOCK, user)?, Vec::new());
    let is_fifo = file.metadata()?.file_type().is_fifo();
    file.take(VARIABLE_BYTES as u64 + 1).read_to_end(&mut value)?;
    if is_fifo && value.is_empty() {
        return Err(io::Error::other("it is a FIFO that nothing has been written to"));
    } else if value.len() > VARIABLE_BYTES {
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
