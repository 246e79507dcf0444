//! A link on a path by which a user other than root may have chosen where the path leads.

use std::io;
use std::path::PathBuf;

use nix::sys::stat::FileStat;

/// Each is its bit in a file's mode.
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
    /// A symbolic link of root's that the user can have renamed, or that is below a folder which the user can.
    Renamable,
    /// A file with several names, in a folder that the user can write to.
    Hard,
}

/// The cause inside an error that is our own refusal, and not the kernel's.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct RefusedLink(String);

pub(super) struct ForeignLink {
    pub kind: LinkKind,
    pub path: PathBuf,
    /// That of the folder which holds it.
    pub device: libc::dev_t,
    /// `None` where it may be anyone, or anyone in `groups`.
    pub user: Option<u32>,
    pub groups: Vec<u32>,
    /// How many names of the path follow the link's own text.
    pub names_after: usize,
    /// The path has since come to an entry of the user's own folder. The user could have put that entry at the
    /// link's place, so from there on the link gives no more than the user has anyway.
    pub has_come_home: bool,
}

impl ForeignLink {
    pub fn permits(&self, file: &FileStat, access: Access) -> bool {
        let shift = if self.groups.contains(&file.st_gid) { 3 } else { 0 };
        // An owner could change the mode.
        self.has_come_home || self.user == Some(file.st_uid) || (file.st_mode >> shift) & access as u32 != 0
    }

    /// Whether the folder is the user's own. For a user who is not known, that is any which such a user can rename in.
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
