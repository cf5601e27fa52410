//! An output file, written beside its target and then renamed, so that a failure leaves the earlier one whole.

use std::ffi::OsString;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use crate::prelude::*;

/// The longest path that MPI-IO is given. Open MPI 4.1 overruns a buffer from about 230 bytes on.
const PLAIN_PATH: usize = 200;

pub fn unwritable(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Io(format!("cannot write {}: {cause}.", path.display()))
}

/// A folder, under a name that leaves room for ours within it, and that every MPI-IO takes.
pub struct Folder {
    pub path: PathBuf,
    _handle: Option<File>,
}

impl Folder {
    /// The longest name that we give to a file.
    const ROOM: usize = 120;

    /// The one that holds `target`.
    pub fn of(target: &Path) -> io::Result<Self> {
        let path = target.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let bytes = path.as_os_str().as_encoded_bytes();
        // ROMIO takes what comes before a colon for the name of a file system.
        if bytes.len() + Self::ROOM < PLAIN_PATH && !bytes.contains(&b':') {
            return Ok(Self { path: path.into(), _handle: None });
        }
        #[cfg(target_os = "linux")]
        let handle: File =
            rustix::fs::open(path, rustix::fs::OFlags::PATH | rustix::fs::OFlags::CLOEXEC, 0.into())?.into();
        #[cfg(not(target_os = "linux"))]
        let handle = File::open(path)?;
        Ok(Self { path: format!("/dev/fd/{}", handle.as_raw_fd()).into(), _handle: Some(handle) })
    }
}

/// The first characters of a name, of those that are harmless in any path.
fn plain(name: &str) -> String {
    let plain = |mark: char| if mark.is_ascii_alphanumeric() || "-.".contains(mark) { mark } else { '_' };
    name.chars().take(40).map(plain).collect()
}

pub struct Output {
    /// As the user gave it, and with links followed.
    path: PathBuf,
    target: PathBuf,
    folder: Folder,
    temporary: PathBuf,
    /// Whether this process is the one to remove the temporary file.
    owner: bool,
    /// Held from the copy of the target to the commit, so that runs which add to one file take turns.
    turn: OnceLock<File>,
}

impl Output {
    /// Makes sure, before any long work, that all processes can write there. Collective.
    pub fn new(comm: &Comm, path: &Path) -> Result<Self> {
        comm.check_usable()?;
        let refuse = |cause: io::Error| bad_input!("cannot write {}: {cause}.", path.display());
        // Only the process that creates a name looks for it. On NFS the others would remember that it was not there.
        let target = comm.on_first(|| linked(path).map(PathBuf::into_os_string)).map_or(path.into(), PathBuf::from);
        let folder = comm.agree(Folder::of(&target).map_err(refuse))?;
        let name: OsString = comm.on_first(|| begin(&target, &folder.path).map_err(refuse))?;
        let (temporary, owner) = (folder.path.join(name), comm.process() == 0);
        let output = Self { path: path.into(), temporary, target, folder, owner, turn: OnceLock::new() };
        let shared = |cause| {
            let (name, process) = (path.display(), comm.process());
            bad_input!("cannot write {name} from process {process}: {cause}. All processes must share its folder.")
        };
        comm.agree(output.open().map_err(shared))?;
        Ok(output)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn temporary(&self) -> &Path {
        &self.temporary
    }

    /// The folder, where scratch files of the same size can go too.
    pub fn folder(&self) -> &Path {
        &self.folder.path
    }

    pub(crate) fn open(&self) -> io::Result<File> {
        OpenOptions::new().write(true).open(&self.temporary)
    }

    /// Begins with a copy of what is at the target, and returns its length. Collective.
    pub(crate) fn copy_target(&self, comm: &Comm) -> Result<usize> {
        let copy = || {
            // Many parallel file systems have no locks.
            let _ = File::open(&self.folder.path).and_then(|folder| self.turn.get_or_init(|| folder).lock());
            match File::open(&self.target) {
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(0),
                earlier => io::copy(&mut earlier?, &mut self.open()?),
            }
        };
        comm.on_first(|| copy().map(|length| length as usize).map_err(|cause| unwritable(&self.path, cause)))
    }

    /// Claims disk space, so that writing cannot run out of it. Collective.
    pub(crate) fn reserve(&self, comm: &Comm, bytes: usize) -> Result<()> {
        let short = |cause| unwritable(&self.path, format!("{cause}; it needs {}", show_bytes(bytes as f64)));
        comm.on_first(|| self.open().and_then(|file| reserve(&file, bytes)).map_err(short))
    }

    pub(crate) fn synchronize(&self) -> Result<()> {
        self.open().and_then(|file| file.sync_all()).map_err(|cause| unwritable(&self.path, cause))
    }

    /// Process 0 writes the whole content. Collective.
    pub fn write(&self, comm: &Comm, content: &[u8]) -> Result<()> {
        comm.on_first(|| {
            self.open()
                .and_then(|mut file| file.write_all(content).and(file.sync_all()))
                .map_err(|cause| unwritable(&self.path, cause))
        })
    }

    /// Gives the finished file its name. Collective.
    pub fn commit(&self, comm: &Comm) -> Result<()> {
        comm.on_first(|| {
            if let Ok(earlier) = fs::metadata(&self.target) {
                // A file system without modes still takes the file.
                let _ = fs::set_permissions(&self.temporary, earlier.permissions());
            }
            fs::rename(&self.temporary, &self.target).map_err(|cause| unwritable(&self.path, cause))
        })
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        if self.owner {
            // After a commit there is nothing to remove.
            let _ = fs::remove_file(&self.temporary);
        }
    }
}

/// The file that a link names, so that the link stays.
fn linked(path: &Path) -> Option<PathBuf> {
    Some(path).filter(|path| path.is_symlink()).and_then(|link| fs::canonicalize(link).ok())
}

/// Creates the temporary file and returns its name. It removes those that killed runs on this host left.
fn begin(target: &Path, folder: &Path) -> io::Result<OsString> {
    match fs::metadata(target) {
        Ok(earlier) if !earlier.is_file() => return Err(io::Error::other("it is a folder or a device, not a file")),
        Ok(_) => drop(OpenOptions::new().write(true).open(target)?),
        // A name that is too long shows here, and not only when the finished file is to get it.
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(cause),
        Err(_) => {}
    }
    let name = target.file_name().filter(|_| !target.as_os_str().as_encoded_bytes().ends_with(b"/"));
    let name = name.ok_or(io::Error::other("it names no file"))?.to_string_lossy();
    let host = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let prefix = format!(".{}.{}.", plain(&name), plain(host.trim()));
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let writer = name.to_str().and_then(|name| {
            name.strip_prefix(&prefix)?.strip_suffix(".partial")?.split_once('.')?.0.parse::<u32>().ok()
        });
        if writer.is_some_and(|id| !host.is_empty() && has_ended(id)) {
            let _ = fs::remove_file(entry.path());
        }
    }
    // No name comes twice, since another host may remember what it once stood for.
    static NUMBER: AtomicU64 = AtomicU64::new(0);
    let mut names =
        std::iter::repeat_with(|| format!("{prefix}{}.{}.partial", std::process::id(), NUMBER.fetch_add(1, Relaxed)));
    let create = |name: String| match File::create_new(folder.join(&name)) {
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => None,
        outcome => Some(outcome.map(|_| name.into())),
    };
    names.find_map(create).expect("the names have no end")
}

/// Whether the process is gone, or dead and only waiting for its parent.
fn has_ended(process: u32) -> bool {
    match fs::read_to_string(format!("/proc/{process}/stat")) {
        Ok(status) => status.rsplit_once(") ").is_some_and(|(_, state)| state.starts_with(['Z', 'X'])),
        Err(cause) => cause.kind() == io::ErrorKind::NotFound,
    }
}

fn reserve(file: &File, bytes: usize) -> io::Result<()> {
    if getrlimit(Resource::Fsize).current.is_some_and(|limit| bytes as u64 > limit) {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    #[cfg(target_os = "linux")]
    if let outcome @ (Ok(()) | Err(Errno::NOSPC | Errno::DQUOT | Errno::FBIG)) =
        rustix::fs::fallocate(file, rustix::fs::FallocateFlags::KEEP_SIZE, 0, bytes as u64)
    {
        return Ok(outcome?);
    }
    // This file system cannot reserve. The next best is to ask what is free.
    match rustix::fs::fstatvfs(file) {
        Ok(disk) if disk.f_blocks > 0 && disk.f_bavail.saturating_mul(disk.f_frsize) < bytes as u64 => {
            Err(Errno::NOSPC.into())
        }
        _ => Ok(()),
    }
}
