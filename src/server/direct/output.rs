//! Writing one response to a socket: small pieces are gathered into one write, and every wait has a bound.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::http::chunked;

/// Copying this much costs less than a write of its own.
const GATHERED_BYTES: usize = 32 << 10;

pub struct Output<'a> {
    pub socket: &'a TcpStream,
    /// How long the reader may take nothing.
    patience: Duration,
    /// What goes out with the next write.
    pub buffer: Vec<u8>,
}

impl<'a> Output<'a> {
    pub fn new(socket: &'a TcpStream, patience: Duration) -> Self {
        Self { socket, patience, buffer: Vec::new() }
    }

    pub async fn push(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.buffer.len() + bytes.len() <= GATHERED_BYTES {
            self.buffer.extend_from_slice(bytes);
            return Ok(());
        }
        let mut slices = [self.buffer.as_slice(), bytes].map(io::IoSlice::new);
        let mut unsent = &mut slices[..];
        while !unsent.is_empty() {
            let sent = self.write_with(|socket| socket2::SockRef::from(socket).send_vectored(unsent)).await?;
            io::IoSlice::advance_slices(&mut unsent, sent);
        }
        self.buffer.clear();
        Ok(())
    }

    /// Adds a chunk of a chunked body, unless it is empty.
    pub async fn push_chunk(&mut self, bytes: &[u8]) -> io::Result<()> {
        if !bytes.is_empty() {
            self.buffer.reserve(bytes.len().min(GATHERED_BYTES) + 16);
            chunked::push_size(&mut self.buffer, bytes.len());
            self.push(bytes).await?;
            self.buffer.extend_from_slice(chunked::END_OF_CHUNK);
        }
        Ok(())
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        let mut unsent = self.buffer.as_slice();
        while !unsent.is_empty() {
            unsent = &unsent[self.write_with(|socket| socket2::SockRef::from(socket).send(unsent)).await?..];
        }
        self.buffer.clear();
        Ok(())
    }

    /// Calls `write` until the socket takes something, and returns how much that was.
    pub async fn write_with(&self, mut write: impl FnMut(&TcpStream) -> io::Result<usize>) -> io::Result<usize> {
        // A client that always has the next request ready must not keep this thread from other work.
        tokio::task::coop::consume_budget().await;
        loop {
            match self.socket.try_io(Interest::WRITABLE, || write(self.socket)) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                written => return written,
            }
            let stalled = |_| io::Error::new(ErrorKind::TimedOut, format!("it took nothing for {:?}", self.patience));
            Box::pin(timeout(self.patience, self.socket.writable())).await.map_err(stalled)??;
        }
    }
}
