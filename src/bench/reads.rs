//! The loads that catch up. Each stream is checked once, and every later read is compared with that.
//!
//! Comparing every byte takes longer than a server needs to send it. So a timed read compares only samples, and its
//! length. Afterwards each stream is read once more, and compared whole.

use std::cell::{Cell, RefCell};

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::appends::{Shape, check_failed, next_query};
use super::connection::Connection;
use super::{BYTES, Figures, Run, run_concurrently};
use crate::client::{Cause, Failure};

/// The bodies of each stream's pages, joined.
type Expected = Vec<Vec<u8>>;

/// A timed read compares this much at the start of each piece that the socket gives it.
const SAMPLE_BYTES: usize = 2 << 10;

/// Compares the first `compared` bytes of each piece.
async fn read_again(
    connection: &mut Connection,
    stream: usize,
    mut expected: &[u8],
    compared: usize,
) -> Result<(), Failure> {
    let (mut query, differs) =
        ("?offset=-1".to_owned(), || check_failed(format!("stream {stream} differs from one read to the next")));
    while !expected.is_empty() {
        connection.begin("GET", stream, &query, None).await?;
        let before = expected.len();
        let compare = |piece: &[u8]| {
            let is_same = expected.starts_with(&piece[..piece.len().min(compared)]);
            expected = expected.get(piece.len()..).filter(|_| is_same).ok_or_else(differs)?;
            Ok(())
        };
        connection.each_piece(compare).await?;
        query = (expected.len() < before).then(|| next_query(connection)).ok_or_else(differs)?;
    }
    Ok(())
}

impl Run {
    async fn fill(&self, shape: &Shape, appends_each: usize) -> Result<Expected, Failure> {
        self.create(&shape.streams, shape.content_type).await?;
        let (sent, expected) = (shape.sent(), RefCell::new(vec![Vec::new(); shape.streams.len()]));
        let append = async |connection: &mut Connection, number| shape.append(connection, number, &sent).await;
        self.untimed("filling", &self.writing, shape.streams.len() * appends_each, append).await?;
        let verify = async |connection: &mut Connection, index: usize| {
            shape.verify(connection, index, &sent).await.map(|pages| expected.borrow_mut()[index] = pages)
        };
        self.untimed("verifying", &self.reading, shape.streams.len(), verify).await?;
        Ok(expected.take())
    }

    pub(super) async fn read(&self, shape: Shape, appends_each: usize, connections: usize) -> Result<Figures, Failure> {
        let expected = self.fill(&shape, appends_each).await?;
        let read = async |connection: &mut Connection, _| {
            let stream = fastrand::usize(..expected.len());
            read_again(connection, stream, &expected[stream], SAMPLE_BYTES).await
        };
        let figures = self.time(&self.reading, connections, usize::MAX, read).await?;
        let verify = async |connection: &mut Connection, stream: usize| {
            read_again(connection, stream, &expected[stream], usize::MAX).await
        };
        self.untimed("verifying", &self.reading, expected.len(), verify).await.map(|()| figures)
    }

    /// The readers get a thread of their own, so that they hold the writers up in the server alone. The bytes
    /// that are reported are theirs.
    pub(super) async fn append_beside_readers(&self, written: Shape) -> Result<Figures, Failure> {
        const READERS: usize = 128;
        self.create(&written.streams, written.content_type).await?;
        let first = written.streams.end;
        let expected = self
            .fill(&Shape { streams: first..first + READERS, content_type: BYTES, size: 1 << 20, messages: 1 }, 4)
            .await?;
        let (server, over) = (self.reading.clone(), CancellationToken::new());
        // A guard, so that the readers also stop if this is interrupted.
        let (reading, (begin, begun)) = (over.clone().drop_guard(), oneshot::channel::<()>());
        let readers = tokio::task::spawn_blocking(move || {
            let begin = Cell::new(Some(begin));
            let read = async |connection: &mut Connection, number: usize| {
                drop(begin.take());
                read_again(connection, first + number % READERS, &expected[number % READERS], SAMPLE_BYTES).await
            };
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            runtime.block_on(run_concurrently(&server, READERS, |_| !over.is_cancelled(), read))
        });
        // The readers have connected by then, or failed.
        begun.await.unwrap_or_default();
        let timed = self.time_appends(&written, 256).await;
        drop(reading);
        let read = readers.await.map_err(|error| Failure::new(Cause::Other, error))??;
        let (figures, sent) = timed?;
        self.verify(&written, &sent).await?;
        Ok(Figures { megabytes_per_second: read.megabytes_per_second, ..figures })
    }
}
