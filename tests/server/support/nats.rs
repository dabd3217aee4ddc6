//! NATS servers as child processes, with the configuration that the docs ship.

use std::fs::File;
use std::net::Ipv4Addr;
use std::ops::Range;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::net::TcpSocket;

use super::links::Link;
use super::volume::Volume;

/// `tests/run` names the binary in this variable. Without it, the tests run on the other stores alone.
pub const NATS_SERVER: &str = "NATS_SERVER";
/// Only reached when a test fails.
const ELECTION_PATIENCE: Duration = Duration::from_secs(120);
/// Below the range from which the kernel picks, so that none is taken while its server is down.
const PORTS: Range<u16> = 10_000..32_000;

#[derive(Clone)]
pub struct Nats(Arc<Servers>);

struct Servers {
    /// For clients, and for routes.
    ports: Vec<[u16; 2]>,
    children: Mutex<Vec<Option<Child>>>,
    flags: Vec<String>,
    /// If there are any, each server reaches each other one through a link of its own.
    routes: Vec<Vec<Link>>,
    /// If there are any, each server's files are on one.
    volumes: Vec<Volume>,
    folder: TempDir,
}

/// A new cluster elects no leader until all of its servers run, so none may lose its port before it listens.
///
/// Ports are therefore given out in order, and no two tests get the same one. The trial socket does not listen, because
/// a child process that another test is just starting holds a copy of it, which would keep the port busy.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicUsize> = LazyLock::new(|| fastrand::usize(..PORTS.len()).into());
    let is_free = |&port: &u16| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind((Ipv4Addr::LOCALHOST, port).into()).is_ok()
    };
    let next = |_| PORTS.start + (NEXT.fetch_add(1, Ordering::Relaxed) % PORTS.len()) as u16;
    PORTS.map(next).find(is_free).unwrap()
}

impl Nats {
    pub fn start(count: usize, flags: &[&str]) -> Self {
        Self::start_with(count, flags, false)
    }

    /// Servers that can be partitioned, and whose power can be cut where [`Volume::is_possible`].
    pub fn start_for_faults(count: usize, flags: &[&str]) -> Self {
        Self::start_with(count, flags, true)
    }

    fn start_with(count: usize, flags: &[&str], is_for_faults: bool) -> Self {
        let ports: Vec<_> = (0..count).map(|_| [free_port(), free_port()]).collect();
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let each = || (0..count).filter(|_| is_for_faults);
        let volumes = each().filter(|_| Volume::is_possible());
        let nats = Self(Arc::new(Servers {
            routes: each().map(|_| ports.iter().map(|[_, port]| Link::to(*port)).collect()).collect(),
            volumes: volumes.map(|number| Volume::at(&folder.path().join(number.to_string()))).collect(),
            ports,
            children: Mutex::new((0..count).map(|_| None).collect()),
            flags: flags.iter().map(|flag| flag.to_string()).collect(),
            folder,
        }));
        (0..count).for_each(|number| nats.revive(number));
        nats
    }

    pub fn urls(&self) -> String {
        self.0.ports.iter().map(|[port, _]| format!("nats://127.0.0.1:{port}")).collect::<Vec<_>>().join(",")
    }

    pub fn files(&self, number: usize) -> PathBuf {
        self.0.folder.path().join(number.to_string())
    }

    pub fn port(&self, number: usize) -> u16 {
        self.0.ports[number][0]
    }

    /// Holds up whatever one server sends another, if `is_blocked` says so of their numbers.
    pub fn partition(&self, is_blocked: impl Fn(usize, usize) -> bool) {
        for (from, links) in self.0.routes.iter().enumerate() {
            links.iter().enumerate().for_each(|(to, link)| link.block(is_blocked(from, to), is_blocked(to, from)));
        }
    }

    /// Kills the servers, and drops what they have not synced.
    pub fn cut_power(&self, numbers: Range<usize>) {
        numbers.clone().for_each(|number| self.kill(number));
        self.0.volumes[numbers].iter().for_each(Volume::drop_unsynced);
    }

    pub fn revive(&self, number: usize) {
        let Servers { ports, children, flags, routes: links, .. } = &*self.0;
        let mut command = Command::new(std::env::var_os(NATS_SERVER).expect("tests/run sets NATS_SERVER"));
        command.args([
            "--config",
            concat!(env!("CARGO_MANIFEST_DIR"), "/docs/examples/nats.conf"),
            "--addr",
            "127.0.0.1",
        ]);
        command.args(["--name", &format!("n{number}"), "--port", &ports[number][0].to_string()]);
        if ports.len() > 1 {
            let mut routes: Vec<String> = ports.iter().map(|[_, port]| format!("nats://127.0.0.1:{port}")).collect();
            if let Some(links) = links.get(number) {
                (0..ports.len()).filter(|&other| other != number).for_each(|other| routes[other] = links[other].url());
                // Nobody may learn a way around the links, so each server tells the others a port that is not in use.
                command.args(["--no_advertise", "--cluster_advertise", &format!("127.0.0.1:{}", free_port())]);
            }
            command.args(["--cluster_name", "test", "--cluster", &routes[number], "--routes", &routes.join(",")]);
        }
        command.arg("--store_dir").arg(self.files(number)).args(flags);
        let log = File::options().create(true).append(true).open(self.0.log_path(number)).unwrap();
        children.lock().unwrap()[number] = Some(command.stderr(log).spawn().unwrap());
    }

    /// `kill -9`.
    pub fn kill(&self, number: usize) {
        self.0.children.lock().unwrap()[number].take().into_iter().for_each(end);
    }

    pub fn signal(&self, number: usize, signal: Signal) {
        kill_process(Pid::from_child(self.0.children.lock().unwrap()[number].as_ref().unwrap()), signal).unwrap();
    }

    pub async fn client(&self) -> async_nats::Client {
        let options = async_nats::ConnectOptions::new().retry_on_initial_connect();
        options.connect(self.urls().split(',').collect::<Vec<_>>()).await.unwrap()
    }

    /// What JetStream says of one of its streams, once it has a leader.
    pub async fn info(&self, stream: &str) -> serde_json::Value {
        let (client, started) = (self.client().await, Instant::now());
        while started.elapsed() < ELECTION_PATIENCE {
            let request = async_nats::Request::new().payload("".into()).timeout(Some(Duration::from_secs(1)));
            let reply = client.send_request(format!("$JS.API.STREAM.INFO.{stream}"), request).await;
            let info = reply.ok().and_then(|reply| serde_json::from_slice::<serde_json::Value>(&reply.payload).ok());
            match info.filter(|info| info["cluster"]["leader"].is_string()) {
                Some(info) => return info,
                None => tokio::time::sleep(Duration::from_millis(250)).await,
            }
        }
        panic!("{stream} has no leader");
    }

    pub async fn leader_of(&self, stream: &str) -> usize {
        self.info(stream).await["cluster"]["leader"].as_str().unwrap()[1..].parse().unwrap()
    }
}

fn end(mut child: Child) {
    child.kill().unwrap();
    child.wait().unwrap();
}

impl Servers {
    fn log_path(&self, number: usize) -> PathBuf {
        self.folder.path().join(format!("{number}.log"))
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        self.children.get_mut().unwrap().drain(..).flatten().for_each(end);
        if std::thread::panicking() {
            for number in 0..self.ports.len() {
                let log = std::fs::read_to_string(self.log_path(number)).unwrap_or_default();
                let lines: Vec<&str> = log.lines().collect();
                eprintln!(
                    "the end of NATS server {number}'s log:\n{}",
                    lines[lines.len().saturating_sub(40)..].join("\n")
                );
            }
        }
    }
}
