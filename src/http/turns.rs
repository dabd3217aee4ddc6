//! Sharing the workers between bulk reads and everything else.
//!
//! A reader that is catching up could keep a worker for as long as its socket takes data, and an append would
//! wait behind every such reader in turn. So they queue here for each piece, and only a few go at a time,
//! with the scheduler's other work in between. That costs them little when there is no other work.

use tokio::sync::{mpsc, oneshot};

const PIECES_PER_ROUND: usize = 2;
const QUEUE: usize = 4096;

#[derive(Clone)]
pub struct Turns(mpsc::Sender<oneshot::Sender<()>>);

impl Turns {
    /// A turn is given and not held, so a reader that stalls keeps nobody waiting.
    pub fn start() -> Self {
        let (queue, mut waiting) = mpsc::channel(QUEUE);
        tokio::spawn(async move {
            let mut round = Vec::new();
            while waiting.recv_many(&mut round, PIECES_PER_ROUND).await > 0 {
                round.clear();
                tokio::task::yield_now().await;
            }
        });
        Self(queue)
    }

    /// The turn comes when its ticket is dropped. If the queue is full, it comes after one yield.
    pub async fn next(&self) {
        let (ticket, turn) = oneshot::channel();
        match self.0.try_send(ticket) {
            Ok(()) => turn.await.unwrap_or_default(),
            Err(_) => tokio::task::yield_now().await,
        }
    }
}
