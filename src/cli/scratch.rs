//! Temporary files, which hold users' data and so must not outlast the command or be open to others.

use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Once;

use parking_lot::Mutex;
use tempfile::{Builder, NamedTempFile, TempDir};
use tokio::signal::unix::{SignalKind, signal};

/// What a signal must remove, since no destructor runs then.
static PATHS: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// For the index of a bucket that is only read.
pub fn directory() -> Result<TempDir, String> {
    let made = Builder::new().prefix("durable-streams-").permissions(Permissions::from_mode(0o700)).tempdir();
    let made = made.and_then(|directory| remove_on_signal(directory.path()).map(|()| directory));
    made.map_err(|error| format!("cannot make a scratch directory; set TMPDIR: {error}"))
}

/// A file in `folder` that is to be renamed to `target` once it is whole.
pub fn file_for(target: &Path, folder: &Path) -> io::Result<NamedTempFile> {
    let file =
        Builder::new().prefix(target.file_name().unwrap_or_default()).suffix(".unfinished").tempfile_in(folder)?;
    remove_on_signal(file.path()).map(|()| file)
}

fn remove_on_signal(path: &Path) -> io::Result<()> {
    static LISTENER: Once = Once::new();
    PATHS.lock().push(path.into());
    let mut outcome = Ok(());
    LISTENER.call_once(|| outcome = listen());
    outcome
}

/// The command's own thread may be blocked on a pipe, so this has another.
fn listen() -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let (mut interrupt, mut terminate) = {
        let _within = runtime.enter();
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?)
    };
    let wait = async move {
        tokio::select! {
            _ = interrupt.recv() => SignalKind::interrupt(),
            _ = terminate.recv() => SignalKind::terminate(),
        }
    };
    std::thread::Builder::new().spawn(move || {
        let signal = runtime.block_on(wait);
        // The command may have removed or renamed it already.
        PATHS
            .lock()
            .iter()
            .for_each(|path| drop(std::fs::remove_file(path).or_else(|_| std::fs::remove_dir_all(path))));
        std::process::exit(128 + signal.as_raw_value());
    })?;
    Ok(())
}
