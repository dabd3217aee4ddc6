//! The signals that stop the server, and those that must not.

use std::io;
use std::time::Duration;

use futures_util::future::select_all;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::Instant;

/// A signal to a process group can arrive twice: directly, and passed on by a wrapper such as `npm` or `timeout`.
const DUPLICATE_WINDOW: Duration = Duration::from_millis(500);

pub struct Signals(Vec<Signal>);

impl Signals {
    pub fn listen() -> io::Result<Self> {
        // By default these would kill the process. Terminals and log rotation send SIGHUP, SIGUSR1 and SIGUSR2, and
        // `tls` has its own listener for SIGHUP. SIGXFSZ comes with a write beyond `ulimit -f`, which then just returns
        // an error. Tokio's handler stays after its listener is gone.
        let file_too_large = SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw());
        for ignored in [SignalKind::hangup(), SignalKind::user_defined1(), SignalKind::user_defined2(), file_too_large]
        {
            drop(signal(ignored)?);
        }
        let stopping = [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::quit()];
        stopping.into_iter().map(signal).collect::<Result<_, _>>().map(Self)
    }

    /// Completes when the server is told to stop.
    pub async fn stop(&mut self) {
        select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }

    /// Completes when it is told so again, by somebody who will not wait.
    pub async fn stop_again(&mut self) {
        let first = Instant::now();
        while first.elapsed() < DUPLICATE_WINDOW {
            self.stop().await;
        }
    }
}
