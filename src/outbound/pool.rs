//! Idle connections, which spare later requests a handshake.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

use super::connection::Connection;
use super::connector::Destination;

/// Beyond this many in all, the one that has been idle longest is closed.
const MAX_IDLE: usize = 64;
const IDLE_TIMEOUT: Duration = Duration::from_secs(50);
/// A server may answer before it has read the whole request, and the connection is busy until it has.
const BUSY_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Pool(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    /// The oldest comes first.
    idle: VecDeque<Idle>,
    /// Whether the task that closes old connections is running.
    has_sweeper: bool,
}

struct Idle {
    destination: Destination,
    connection: Connection,
    closes_at: Instant,
}

impl Pool {
    /// Takes the newest connection, which the other server is least likely to be closing.
    pub async fn take(&self, destination: &Destination) -> Option<Connection> {
        loop {
            let mut connection = {
                let idle = &mut self.0.lock().idle;
                idle.remove(idle.iter().rposition(|idle| idle.destination == *destination)?)?.connection
            };
            if timeout(BUSY_TIMEOUT, connection.is_reusable()).await.ok()? {
                return Some(connection);
            }
        }
    }

    pub fn put(self: Arc<Self>, destination: Destination, connection: Connection) {
        let mut inner = self.0.lock();
        if inner.idle.len() == MAX_IDLE {
            inner.idle.pop_front();
        }
        inner.idle.push_back(Idle { destination, connection, closes_at: Instant::now() + IDLE_TIMEOUT });
        if !std::mem::replace(&mut inner.has_sweeper, true) {
            let pool = self.clone();
            tokio::spawn(async move {
                while let Some(next) = pool.close_old() {
                    sleep_until(next).await;
                }
            });
        }
    }

    /// Returns when the next connection is due, if any is left.
    fn close_old(&self) -> Option<Instant> {
        let (mut inner, now) = (self.0.lock(), Instant::now());
        inner.idle.retain(|idle| idle.closes_at > now);
        inner.has_sweeper = !inner.idle.is_empty();
        inner.idle.front().map(|idle| idle.closes_at)
    }
}
