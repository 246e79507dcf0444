//! A link on a path by which a user other than root may have chosen where the path leads.

use std::io;
use std::path::PathBuf;

use nix::sys::stat::FileStat;

/// The value of each variant is its permission bit in a file's mode.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read = 4,
    Write = 2,
    Search = 1,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LinkKind {
    /// A symbolic link that the user owns.
    Owned,
    /// A symbolic link of root's that the user can rename, or that is below a folder which the user can rename.
    Renamable,
    /// A file with several names, in a folder that the user can write to.
    Hard,
}

/// The payload of an `io::Error` when this module, and not the kernel, has refused a path.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct RefusedLink(String);

pub(super) struct ForeignLink {
    pub kind: LinkKind,
    pub path: PathBuf,
    /// The device of the folder that holds the link.
    pub device: libc::dev_t,
    /// The user who may have placed the link. `None` if it may be anyone, or anyone in `groups`.
    pub user: Option<u32>,
    pub groups: Vec<u32>,
    /// How many names of the path remain after those of the link's target.
    pub names_after: usize,
    /// Set once the walk has gone on from the link to an entry of a folder that the user owns. The user could have put
    /// that entry in the link's place, so from there on the link gives the user no extra access.
    pub has_come_home: bool,
}

impl ForeignLink {
    pub fn permits(&self, file: &FileStat, access: Access) -> bool {
        let shift = if self.groups.contains(&file.st_gid) { 3 } else { 0 };
        // A file's owner counts as having any access, since an owner could change the mode.
        self.has_come_home || self.user == Some(file.st_uid) || (file.st_mode >> shift) & access as u32 != 0
    }

    /// Whether the link's user owns the folder. If `user` is `None`, any folder counts in which such a user can rename.
    pub fn is_at_home_in(&self, folder: &FileStat) -> bool {
        match (self.kind, self.user) {
            (LinkKind::Hard, _) => false,
            (_, Some(uid)) => uid == folder.st_uid,
            (_, None) => folder.st_mode & libc::S_ISVTX == 0 && self.permits(folder, Access::Write),
        }
    }

    pub fn refusal(&self) -> io::Error {
        let (path, user) =
            (self.path.display(), self.user.map_or("another user".to_owned(), |uid| format!("uid {uid}")));
        let why = match self.kind {
            LinkKind::Owned | LinkKind::Hard => format!(
                "{path} is a link by {user}, who has no access to where it leads; \
                 if it is meant, make it a symbolic link that root owns, or name its target"
            ),
            LinkKind::Renamable => format!(
                "{path} is a link that {user} can have put there by renaming, and that user cannot write to where it \
                 leads; if it is meant, name its target in its place"
            ),
        };
        io::Error::new(io::ErrorKind::PermissionDenied, RefusedLink(why))
    }
}
