//! Data directories, and ways to harm them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use super::{Server, binary, eventually, run};

/// Removed once the test and its servers are done with it.
#[derive(Clone)]
pub struct DataDir(Arc<TempDir>);

impl DataDir {
    pub fn new() -> Self {
        Self(Arc::new(TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()))
    }

    pub fn copy_of(original: &Path) -> Self {
        let copy = Self::new();
        for folder in ["", "log", "segments"] {
            fs::create_dir_all(copy.path(folder)).unwrap();
            for file in files_in(&original.join(folder)) {
                fs::copy(&file, copy.path(folder).join(file.file_name().unwrap())).unwrap();
            }
        }
        copy
    }

    /// Every file, as a snapshot of the file system would have it.
    pub fn snapshot(&self) -> Self {
        let copy = Self::new();
        assert!(
            Command::new("cp").args(["-a", &format!("{}/.", self.as_str()), copy.as_str()]).status().unwrap().success()
        );
        copy
    }

    /// Whether any file in these folders has these bytes.
    pub fn holds(&self, folders: &[&str], marker: &[u8]) -> bool {
        let files = folders.iter().filter(|folder| self.path(folder).exists()).flat_map(|folder| self.files(folder));
        files.filter_map(|file| fs::read(file).ok()).any(|bytes| memchr::memmem::find(&bytes, marker).is_some())
    }

    /// The contents of an archive in `tests/fixtures`.
    pub fn unpack(archive: &str) -> Self {
        let (data, archive) = (Self::new(), format!("tests/fixtures/{archive}.tar.gz"));
        assert!(Command::new("tar").args(["-xzf", &archive, "-C", data.as_str()]).status().unwrap().success());
        data
    }

    pub fn as_str(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    pub fn path(&self, within: &str) -> PathBuf {
        self.0.path().join(within)
    }

    pub fn files(&self, folder: &str) -> Vec<PathBuf> {
        files_in(&self.path(folder))
    }

    pub fn segment_bytes(&self) -> u64 {
        self.files("segments").iter().filter_map(|file| file.metadata().ok()).map(|metadata| metadata.len()).sum()
    }

    /// Changes the first file in `folder` that holds `marker`, from there on. Returns the file's name.
    pub fn harm(&self, folder: &str, marker: &[u8], harm: impl FnOnce(&mut Vec<u8>, usize)) -> String {
        let holder = |file: PathBuf| {
            let bytes = fs::read(&file).unwrap();
            memchr::memmem::find(&bytes, marker).map(|at| (file, bytes, at))
        };
        let (file, mut bytes, at) = self.files(folder).into_iter().find_map(holder).expect("no file holds the marker");
        harm(&mut bytes, at);
        fs::write(&file, bytes).unwrap();
        file.strip_prefix(self.0.path()).unwrap().to_str().unwrap().into()
    }

    /// Whether `durable-streams check` is content, and what it prints.
    pub fn check(&self) -> (bool, String) {
        let output = run(&["check", "--data-dir", self.as_str()]);
        (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    }
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> =
        fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_file()).collect();
    files.sort();
    files
}

/// The switches of `tests/faults/sync.rs`.
pub struct SyncFaults(DataDir);

impl SyncFaults {
    pub fn new() -> Self {
        Self(DataDir::new())
    }

    pub fn start(data: &DataDir) -> (Server, Self) {
        let faults = Self::new();
        (Server::spawn(&mut faults.binary(), Some(data)), faults)
    }

    /// The binary, under the control of these switches.
    pub fn binary(&self) -> Command {
        let mut command = binary_with("sync_faults");
        command.env("SYNC_FAULTS", self.0.as_str());
        command
    }

    /// Holds only the syncs of the files whose names end so.
    pub fn hold_only(&self, file: &str) {
        fs::write(self.0.path("next"), file).unwrap();
        fs::rename(self.0.path("next"), self.0.path("hold")).unwrap();
    }

    pub fn set(&self, switch: &str, on: bool) {
        if on { fs::write(self.0.path(switch), "") } else { fs::remove_file(self.0.path(switch)) }.unwrap();
    }

    pub async fn sync_is_held(&self) {
        eventually("a sync began", async || self.0.path("held").exists()).await;
    }

    /// The names of the threads whose syncs have been held, one a line.
    pub fn held_threads(&self) -> String {
        fs::read_to_string(self.0.path("held")).unwrap_or_default()
    }

    pub fn failures(&self) -> usize {
        fs::read(self.0.path("failures")).unwrap().len()
    }
}

/// The switch of `tests/faults/clock.rs`.
pub struct WrongClock(DataDir);

impl WrongClock {
    pub fn days_ahead(days: i64) -> Self {
        let clock = Self(DataDir::new());
        clock.set_days_ahead(days);
        clock
    }

    pub fn set_days_ahead(&self, days: i64) {
        self.set_seconds_ahead(days * 24 * 3600);
    }

    pub fn set_seconds_ahead(&self, seconds: i64) {
        fs::write(self.0.path("next"), seconds.to_string()).unwrap();
        fs::rename(self.0.path("next"), self.0.path("seconds")).unwrap();
    }

    /// The binary, with this clock.
    pub fn binary(&self) -> Command {
        let mut command = binary_with("wrong_clock");
        command.env("CLOCK_ERROR_FILE", self.0.path("seconds"));
        command
    }
}

/// The binary, with one of the libraries in `tests/faults` preloaded.
fn binary_with(library: &str) -> Command {
    let mut command = binary();
    let library = Path::new(command.get_program()).with_file_name(format!("examples/lib{library}.so"));
    assert!(library.exists(), "{library:?} is missing; plain `cargo test` builds it, as does `cargo build --examples`");
    command.env("LD_PRELOAD", library);
    command
}
