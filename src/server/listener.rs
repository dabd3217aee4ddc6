//! Accepting connections, and closing them all.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, lookup_host};
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};

use super::connection::{Shared, Timeouts};
use super::{Config, Error};
use crate::http::Api;

/// Live readers reconnect all at once after a restart. The kernel may cap this lower.
const BACKLOG: u32 = 8192;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
}

impl Listener {
    pub async fn bind(config: &Config) -> Result<Self, Error> {
        let host = config.host.trim_start_matches('[').trim_end_matches(']');
        let failure = |cause| Error::Listen { address: format!("{:?} port {}", config.host, config.port), cause };
        // Where a name has both kinds of address, more clients try IPv4.
        let address = lookup_host((host, config.port)).await.map_err(failure)?.min_by_key(SocketAddr::is_ipv6);
        let address = address.ok_or_else(|| failure(ErrorKind::AddrNotAvailable.into()))?;
        if !address.ip().to_canonical().is_loopback() && !config.may_be_exposed {
            return Err(Error::Exposed(config.host.clone()));
        }
        Self::listen(address).map_err(failure)
    }

    fn listen(address: SocketAddr) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // Accepted sockets inherit this. Without it, a live event can wait for the last one's ACK.
        socket.set_nodelay(true)?;
        socket.bind(address)?;
        let socket = socket.listen(BACKLOG)?;
        Ok(Self { address: socket.local_addr()?, socket })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn serve(self, api: Api, timeouts: Timeouts) -> Connections {
        let shared = Arc::new(Shared::new(api, timeouts));
        let (stop, stopped) = oneshot::channel();
        Connections { accepting: tokio::spawn(self.accept_until(stopped, shared.clone())), stop, shared }
    }

    async fn accept_until(self, mut stopped: oneshot::Receiver<()>, shared: Arc<Shared>) -> JoinSet<()> {
        let (mut tasks, mut is_failing) = (JoinSet::new(), false);
        loop {
            let accepted = tokio::select! {
                accepted = self.socket.accept() => accepted,
                Some(_) = tasks.join_next() => continue,
                _ = &mut stopped => return tasks,
            };
            match accepted {
                Ok((socket, _)) => {
                    is_failing = false;
                    tasks.spawn(shared.clone().serve(socket));
                }
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                // Most likely there are no descriptors left, and some will come free.
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::error!("connections cannot be accepted for now: {error}");
                    }
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

pub struct Connections {
    accepting: JoinHandle<JoinSet<()>>,
    stop: oneshot::Sender<()>,
    shared: Arc<Shared>,
}

impl Connections {
    /// Stops accepting, lets the requests under way finish within `patience`, and cuts off the rest.
    pub async fn close(self, patience: Duration) {
        drop(self.stop);
        self.shared.stop();
        let Ok(mut tasks) = self.accepting.await else { return };
        if timeout(patience, async { while tasks.join_next().await.is_some() {} }).await.is_err() {
            tracing::warn!("{} connections were still busy, and are cut off", tasks.len());
            tasks.shutdown().await;
        }
    }
}
