//! The binary as a child process.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex, mpsc};

use rustix::process::{Pid, Signal, kill_process};

use super::{DataDir, JWT_SECRET, Nats, PATIENCE, eventually};

const BINARY: &str = env!("CARGO_BIN_EXE_durable-streams");

/// The binary, deaf to the `DS_` variables of whoever runs the tests.
pub fn binary() -> Command {
    let mut command = Command::new(BINARY);
    command.env_clear();
    command
}

pub fn run(arguments: &[&str]) -> Output {
    binary().args(arguments).output().unwrap()
}

/// A token from the `token` command, for a server that has [`JWT_SECRET`].
pub fn mint(scope: &str) -> String {
    let output = run(&["token", "--jwt-secret", JWT_SECRET, "--scope", scope]);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

/// The one line with which the binary refuses these arguments.
pub fn refusal_to_start(arguments: &[&str]) -> String {
    refusal_of(binary().args(arguments))
}

pub fn refusal_of(command: &mut Command) -> String {
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let stop_if_serving = |line: &String| {
        if line.contains("serving streams") {
            child.kill().unwrap();
        }
    };
    let lines: Vec<String> = lines.inspect(stop_if_serving).collect();
    assert!(matches!(child.wait().unwrap().code(), Some(1 | 2)), "{lines:?}");
    assert!(lines.len() == 1 && lines[0].starts_with("error: "), "{lines:?}");
    lines.concat()
}

pub struct Server {
    child: Child,
    log: Arc<Mutex<String>>,
    /// Such as `http://127.0.0.1:4437`.
    pub origin: String,
    pub client: reqwest::Client,
    data: Option<DataDir>,
    /// Another node, which gets every other request.
    pub twin: Option<(Box<Server>, Nats)>,
    pub calls: AtomicUsize,
}

impl Server {
    pub fn start(flags: &[&str]) -> Self {
        Self::spawn(binary().args(flags), None)
    }

    pub fn on_disk(data: &DataDir, flags: &[&str]) -> Self {
        Self::spawn(binary().args(flags), Some(data))
    }

    pub fn in_cluster(flags: [&[&str]; 2]) -> Self {
        let nats = Nats::start(1, &[]);
        let cluster = ["--nats-url", &nats.urls(), "--nats-replicas", "1", "--nats-shards", "2"];
        let [mut first, second] = flags.map(|flags| Self::start(&[flags, &cluster].concat()));
        first.twin = Some((Box::new(second), nats.clone()));
        first
    }

    pub fn with_descriptor_limit(limit: u32, data: &DataDir, flags: &[&str]) -> Self {
        let script = format!("ulimit -n {limit} && exec \"$@\"");
        Self::spawn(Command::new("/bin/sh").env_clear().args(["-c", &script, "sh", BINARY]).args(flags), Some(data))
    }

    pub fn spawn(command: &mut Command, data: Option<&DataDir>) -> Self {
        Self::spawn_at("0", command, data)
    }

    /// `kill -9`, and a start with default flags on the same port and directory.
    pub fn restart(self) -> Self {
        let (port, data) = (self.port().to_owned(), self.data.clone());
        self.kill();
        Self::spawn_at(&port, &mut binary(), data.as_ref())
    }

    fn spawn_at(port: &str, command: &mut Command, data: Option<&DataDir>) -> Self {
        command.args(["--port", port]).args(data.iter().flat_map(|data| ["--data-dir", data.as_str()]));
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
        let (log, (announce, announced)) = (Arc::new(Mutex::new(String::new())), mpsc::channel());
        let written = log.clone();
        std::thread::spawn(move || {
            for line in lines {
                written.lock().unwrap().extend([&line, "\n"]);
                if let Some((_, url)) = line.split_once("serving streams at ") {
                    announce.send(url.split('/').take(3).collect::<Vec<_>>().join("/")).unwrap();
                }
            }
        });
        let client = super::client().tls_certs_only([]).build().unwrap();
        let mut server = Self {
            child,
            log,
            origin: String::new(),
            client,
            data: data.cloned(),
            twin: None,
            calls: AtomicUsize::new(0),
        };
        server.origin = announced.recv_timeout(PATIENCE).unwrap_or_else(|_| panic!("no start: {}", server.log()));
        server
    }

    pub fn address(&self) -> &str {
        self.origin.rsplit('/').next().unwrap()
    }

    pub fn port(&self) -> &str {
        self.origin.rsplit(':').next().unwrap()
    }

    pub fn data_dir(&self) -> Option<&DataDir> {
        self.data.as_ref()
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    pub async fn logs(&self, text: &str) {
        eventually(&format!("the log said {text:?}"), async || self.log().contains(text)).await;
    }

    /// How many bytes the server has passed to the kernel to write, to files and sockets alike.
    pub fn bytes_written(&self) -> u64 {
        self.io_count("wchar: ")
    }

    pub fn bytes_read(&self) -> u64 {
        self.io_count("rchar: ")
    }

    fn io_count(&self, label: &str) -> u64 {
        let io = std::fs::read_to_string(format!("/proc/{}/io", self.child.id())).unwrap();
        io.lines().find_map(|line| line.strip_prefix(label)?.parse().ok()).unwrap()
    }

    pub fn open_files(&self) -> Vec<String> {
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap();
        descriptors.filter_map(|entry| Some(entry.ok()?.path().read_link().ok()?.to_str()?.into())).collect()
    }

    /// `kill -9`, which is what dropping it does.
    pub fn kill(self) {}

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn wait(mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }

    /// An orderly stop, which checkpoints everything.
    pub fn stop(self) {
        self.signal(Signal::TERM);
        assert!(self.wait().success());
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
        if std::thread::panicking() {
            eprintln!("the server's log:\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
