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
    pub fn start(data: &DataDir) -> (Server, Self) {
        let library = Path::new(binary().get_program()).with_file_name("examples/libsync_faults.so");
        assert!(
            library.exists(),
            "{library:?} is missing; plain `cargo test` builds it, as does `cargo build --examples`"
        );
        let switches = DataDir::new();
        (
            Server::spawn(binary().env("LD_PRELOAD", library).env("SYNC_FAULTS", switches.as_str()), Some(data)),
            Self(switches),
        )
    }

    pub fn set(&self, switch: &str, on: bool) {
        if on { fs::write(self.0.path(switch), "") } else { fs::remove_file(self.0.path(switch)) }.unwrap();
    }

    pub async fn sync_is_held(&self) {
        eventually("a sync began", async || self.0.path("held").exists()).await;
    }

    pub fn failures(&self) -> usize {
        fs::read(self.0.path("failures")).unwrap().len()
    }
}
