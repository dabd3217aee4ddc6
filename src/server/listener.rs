//! Accepting connections, and closing them all.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};

use super::connection;
use super::shared::Shared;
use super::tls::Tls;
use crate::http::Peer;

/// Live readers reconnect all at once after a restart. The kernel may cap this lower.
const BACKLOG: u32 = 8192;
/// The kernel would otherwise queue megabytes for a slow reader, who then seems to have stalled.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 256 << 10;
const WARNING_PAUSE: Duration = Duration::from_secs(60);
/// Connections beyond the limit that are kept just long enough to be told so.
const MAX_REFUSALS: usize = 32;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
pub enum BindError {
    #[error("cannot listen on {address}: {cause}; choose another --host or --port")]
    Listen { address: String, cause: io::Error },
    #[error(
        "--host {0} would let anybody on the network read, write and delete; \
        give --auth-token, --jwt-secret or --jwks-url, or add --allow-anonymous"
    )]
    Exposed(String),
}

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
}

impl Listener {
    pub async fn bind(host: &str, port: u16, may_be_exposed: bool) -> Result<Self, BindError> {
        let bare_host = host.trim_start_matches('[').trim_end_matches(']');
        let failure = |cause| BindError::Listen { address: format!("{host:?} port {port}"), cause };
        // Where a name has both kinds of address, more clients try IPv4.
        let address = lookup_host((bare_host, port)).await.map_err(failure)?.min_by_key(SocketAddr::is_ipv6);
        let address = address.ok_or_else(|| failure(ErrorKind::AddrNotAvailable.into()))?;
        if !address.ip().to_canonical().is_loopback() && !may_be_exposed {
            return Err(BindError::Exposed(host.into()));
        }
        match Self::listen(address) {
            // `::` means every address, also on a kernel without IPv6.
            Err(error) if address.ip() == Ipv6Addr::UNSPECIFIED && error.kind() != ErrorKind::AddrInUse => {
                Self::listen((Ipv4Addr::UNSPECIFIED, port).into())
            }
            listening => listening,
        }
        .map_err(failure)
    }

    fn listen(address: SocketAddr) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        if address.is_ipv6() {
            // Whether `::` takes IPv4 too would otherwise depend on the host's settings.
            socket2::SockRef::from(&socket).set_only_v6(false)?;
        }
        socket.set_reuseaddr(true)?;
        // Accepted sockets inherit this. Without it, a live event can wait for the last one's ACK.
        socket.set_nodelay(true)?;
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&socket).set_tcp_notsent_lowat(UNSENT_BYTES)?;
        socket.bind(address)?;
        let socket = socket.listen(BACKLOG)?;
        Ok(Self { address: socket.local_addr()?, socket })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn serve(self, shared: Shared, tls: Option<Arc<Tls>>, max_connections: usize) -> Connections {
        let (shared, (stop, stopped)) = (Arc::new(shared), oneshot::channel());
        let admission = Admission {
            shared: shared.clone(),
            tls,
            warned_at: None,
            permits: Arc::new(Semaphore::new(max_connections)),
            refusal_permits: Arc::new(Semaphore::new(MAX_REFUSALS)),
        };
        Connections { accepting: tokio::spawn(self.accept_until(stopped, admission)), stop, shared }
    }

    async fn accept_until(self, mut stopped: oneshot::Receiver<()>, mut admission: Admission) -> JoinSet<()> {
        let (mut tasks, mut is_failing) = (JoinSet::new(), false);
        loop {
            let accepted = tokio::select! {
                accepted = self.socket.accept() => accepted,
                Some(_) = tasks.join_next() => continue,
                _ = &mut stopped => return tasks,
            };
            match accepted {
                Ok((socket, address)) => {
                    is_failing = false;
                    admission.admit(socket, address, &mut tasks);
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

struct Admission {
    shared: Arc<Shared>,
    tls: Option<Arc<Tls>>,
    permits: Arc<Semaphore>,
    refusal_permits: Arc<Semaphore>,
    warned_at: Option<Instant>,
}

impl Admission {
    /// Closes the socket at once if there is no permit even to refuse it.
    fn admit(&mut self, socket: TcpStream, address: SocketAddr, tasks: &mut JoinSet<()>) {
        let permit = self.permits.clone().try_acquire_owned();
        let is_over_limit = permit.is_err();
        let Ok(permit) = permit.or_else(|_| self.refusal_permits.clone().try_acquire_owned()) else { return };
        if is_over_limit && self.warned_at.is_none_or(|at| at.elapsed() >= WARNING_PAUSE) {
            self.warned_at = Some(Instant::now());
            tracing::warn!("connections are being refused; raise --max-connections, or the limit on open files");
        }
        let peer = Peer { address: address.ip(), is_secure: self.tls.is_some(), is_over_limit, is_direct: false };
        tasks.spawn(connection::serve(self.shared.clone(), socket, self.tls.clone(), peer, permit));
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
