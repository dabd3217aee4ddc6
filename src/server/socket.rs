//! A socket that sends a small response with one plain write.
//!
//! hyper hands over a head and a body, or a piece of a chunked body and its framing, as separate slices. Joining a few of those costs
//! less than the kernel's longer way for `writev`.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const JOINED_BYTES: usize = 1024;

pub struct Joining<S>(pub S);

impl<S: AsyncRead + Unpin> AsyncRead for Joining<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, into)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Joining<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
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
                return Pin::new(&mut self.0).poll_write_vectored(context, slices);
            };
            target.copy_from_slice(slice);
            len += slice.len();
        }
        self.poll_write(context, &joined[..len])
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
