//! Gives a file new content, and changes nothing else about it.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

use nix::fcntl::OFlag;
use nix::sys::stat::Mode;
use nix::unistd::geteuid;

use super::walk::Walk;
use super::writers::access_list;
use super::{Access, Folder};

/// Replaces the file atomically, by a rename. The file is written in place instead if the rename fails, as for a
/// bind-mounted file, or if a new file could not have the same owner, group, mode or access control list.
pub(crate) fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let earlier = path.metadata().ok();
    if earlier.as_ref().is_some_and(|earlier| !earlier.is_file()) {
        return super::create(path, OFlag::empty())?.write_all(content);
    }
    let mut walk = Walk::along(path, Access::Write, None)?;
    let (folder, name) = walk.parent()?;
    let draft = Draft::create(folder.into(), if earlier.is_some() { 0o600 } else { 0o666 });
    let Some(earlier) = earlier else {
        let mut draft = draft?;
        draft.file.write_all(content)?;
        walk.hand_over(&draft.file);
        return draft.rename(&name);
    };
    let in_place = || {
        let mut file = walk.open(OFlag::O_WRONLY, Mode::empty())?;
        // The file is truncated after the write, so that no reader finds it empty.
        file.write_all(content).and_then(|()| file.set_len(content.len() as u64))
    };
    let mut draft = match draft {
        Err(error) if is_lack_of_room(&error) => return Err(error),
        Err(_) => return in_place(),
        Ok(draft) => draft,
    };
    draft.file.write_all(content)?;
    if draft.take_attributes(&earlier) && access_list(path).is_none() {
        return draft.rename(&name).or_else(|_| in_place());
    }
    match in_place() {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => draft.rename(&name),
        result => result,
    }
}

/// On a full disk `replace` must not fall back to writing in place, which would leave the file half written.
fn is_lack_of_room(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// A new file beside the file that it is to replace. It is removed on drop, unless it has been renamed.
struct Draft {
    folder: Folder,
    name: OsString,
    file: File,
}

impl Draft {
    fn create(folder: Folder, mode: u32) -> io::Result<Self> {
        let name = OsString::from(format!(".pilotlight-{:016x}", fastrand::u64(..)));
        Ok(Self { file: folder.create_file(&name, mode)?, folder, name })
    }

    /// Copies the group, mode and owner of `earlier` as far as is allowed, and returns whether all now match. The owner
    /// comes last, since setting the mode of another user's file needs CAP_FOWNER.
    fn take_attributes(&self, earlier: &Metadata) -> bool {
        let _ = fchown(&self.file, None, Some(earlier.gid()));
        let _ = self.file.set_permissions(earlier.permissions());
        let _ = fchown(&self.file, Some(earlier.uid()), None);
        let attributes = |file: &Metadata| (file.uid(), file.gid(), file.mode());
        self.file.metadata().is_ok_and(|own| attributes(&own) == attributes(earlier))
    }

    fn rename(&self, name: &OsStr) -> io::Result<()> {
        self.folder.rename(&self.name, name)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // In a sticky folder such as /tmp, a draft with another owner must be taken back before it can be removed.
        if self.folder.remove(&self.name).is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied) {
            let _ = fchown(&self.file, Some(geteuid().as_raw()), None).and_then(|()| self.folder.remove(&self.name));
        }
    }
}
