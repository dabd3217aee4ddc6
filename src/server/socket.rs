//! The socket as hyper sees it. It starts with the bytes that were read before hyper got it, and it sends a small
//! response with one plain write.
//!
//! hyper hands over a head and a body, or a piece of a chunked body and its framing, as separate slices. Joining a few
//! of those costs less than the kernel's longer way for `writev`.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const JOINED_BYTES: usize = 1024;

pub struct Socket<S> {
    inner: S,
    unread: Bytes,
}

impl<S> Socket<S> {
    pub fn new(inner: S, unread: Bytes) -> Self {
        Self { inner, unread }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Socket<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.inner).poll_read(context, into);
        }
        let mut unread = std::mem::take(&mut self.unread);
        into.put_slice(&unread.split_to(unread.len().min(into.remaining())));
        if !unread.is_empty() {
            self.unread = unread;
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Socket<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [only] = slices {
            return self.poll_write(context, only);
        }
        let (mut joined, mut len) = ([0; JOINED_BYTES], 0);
        for slice in slices {
            let Some(target) = joined.get_mut(len..len + slice.len()) else {
                return Pin::new(&mut self.inner).poll_write_vectored(context, slices);
            };
            target.copy_from_slice(slice);
            len += slice.len();
        }
        self.poll_write(context, &joined[..len])
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
