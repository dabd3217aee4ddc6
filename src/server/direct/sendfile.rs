//! Sending a range of a file from the kernel's cache to a socket, without a copy. Only Linux has this.
//!
//! The socket is not corked between ranges. Under BBR, that makes the kernel pace each packet with a timer, which more
//! than halves the rate.

use std::io;

use super::output::Output;
use crate::store::FileRange;

/// Returns false, having sent nothing of the range, if it must be read and copied instead.
#[cfg(target_os = "linux")]
pub async fn send(output: &mut Output<'_>, range: &FileRange) -> io::Result<bool> {
    use rustix::io::Errno;

    let Some(file) = range.descriptor_if_cached() else { return Ok(false) };
    output.flush().await?;
    let (mut offset, end) = (range.offset(), range.offset() + range.len());
    while offset < end {
        let len = (end - offset) as usize;
        let sent = output.write_with(|socket| Ok(rustix::fs::sendfile(socket, file, Some(&mut offset), len)?)).await;
        // Some file systems and sandboxes do not have the call.
        let is_unsupported =
            |error| matches!(Errno::from_io_error(error), Some(Errno::INVAL | Errno::NOSYS | Errno::PERM));
        if offset == range.offset() && sent.as_ref().is_err_and(is_unsupported) {
            return Ok(false);
        }
        sent?;
    }
    Ok(true)
}

#[cfg(not(target_os = "linux"))]
pub async fn send(_: &mut Output<'_>, _: &FileRange) -> io::Result<bool> {
    Ok(false)
}
