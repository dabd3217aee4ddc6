//! A server under measurement.

use std::fs;
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_durable-streams");
/// The unit of the times in `/proc`.
const TICKS_PER_SECOND: f64 = 100.0;

pub fn directory() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// The space that the files directly in a folder take.
pub fn disk_bytes(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).unwrap().filter_map(|entry| entry.unwrap().metadata().ok());
    files.filter(fs::Metadata::is_file).map(|file| file.blocks() * 512).sum()
}

/// The figures of one load of `durable-streams bench`, or what it complained of.
pub fn bench(cores: &str, flags: &[&str]) -> Result<Value, String> {
    let output = Command::new("taskset").args(["-c", cores, BINARY, "bench", "--json"]).args(flags).output().unwrap();
    let row = serde_json::from_slice(&output.stdout).ok().filter(|_| output.status.success());
    row.ok_or_else(|| String::from_utf8_lossy(&output.stderr).into())
}

pub struct Server {
    child: Child,
    pub address: String,
    /// Header lines that its clients send.
    pub headers: String,
    peak_heap: Arc<AtomicU64>,
}

impl Server {
    /// Under `ulimit -n 1024`.
    pub fn start(data: &TempDir, flags: &[&str]) -> Self {
        Self::start_after("ulimit -n 1024 && exec", data, flags)
    }

    pub fn on_one_core(data: &TempDir, flags: &[&str]) -> Self {
        Self::start_after("exec taskset -c 0", data, flags)
    }

    /// `prelude` is shell text that the server's command follows.
    pub fn start_after(prelude: &str, data: &TempDir, flags: &[&str]) -> Self {
        Self::with_flags(prelude, &[&["--data-dir", data.path().to_str().unwrap()], flags].concat())
    }

    pub fn with_flags(prelude: &str, flags: &[&str]) -> Self {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("{prelude} \"$@\""), "sh", BINARY, "--port", "0"]);
        let mut child = command.args(flags).stderr(Stdio::piped()).spawn().unwrap();
        let (id, peak_heap) = (child.id(), Arc::new(AtomicU64::new(0)));
        let peak = peak_heap.clone();
        std::thread::spawn(move || {
            while let Some(heap) = heap_of(id) {
                peak.fetch_max(heap, Relaxed);
                std::thread::sleep(Duration::from_millis(10));
            }
        });
        let mut log = BufReader::new(child.stderr.take().unwrap());
        let announced =
            |line: String| Some(line.split_once("serving streams at http://")?.1.split('/').next()?.to_owned());
        let address = (&mut log).lines().map(Result::unwrap).find_map(announced).expect("the server did not start");
        std::thread::spawn(move || io::copy(&mut log, &mut io::stderr()));
        Self { child, address, headers: String::new(), peak_heap }
    }

    /// Resident anonymous memory: the heap and the stacks, without the kernel's cache of files.
    pub fn heap_bytes(&self) -> u64 {
        heap_of(self.child.id()).unwrap()
    }

    pub fn peak_heap_mib(&self) -> u64 {
        self.peak_heap.load(Relaxed).max(self.heap_bytes()) >> 20
    }

    pub fn processor_seconds(&self) -> f64 {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
    }

    /// Checkpoints belong to the cost of the writes before them.
    pub async fn wait_for_quiet(&self) {
        tokio::time::sleep(Duration::from_secs(5)).await;
        loop {
            let used = self.processor_seconds();
            tokio::time::sleep(Duration::from_secs(1)).await;
            if self.processor_seconds() - used < 0.02 {
                return;
            }
        }
    }

    /// One of the kernel's counts for the process. `wchar` is the bytes that it has written, to sockets too, and
    /// `write_bytes` the size of the file cache's pages that it has changed.
    pub fn io_count(&self, name: &str) -> u64 {
        let io = fs::read_to_string(format!("/proc/{}/io", self.child.id())).unwrap();
        io.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")?.parse().ok()).unwrap()
    }

    /// `kill -9`.
    pub fn kill(self) {}
}

impl Drop for Server {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

fn heap_of(process: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    Some(status.split_once("RssAnon:")?.1.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}
