//! Sending a range of a file from the kernel's cache to a socket, without a copy. Only Linux has this.
//!
//! The socket is not corked between ranges. Under BBR, that makes the kernel pace each packet with a timer, which more
//! than halves the rate.

use std::io;

use super::output::Output;
use crate::store::FileRange;

/// Sends as much of a range as it may, and returns how much that was. The rest must be read and copied.
#[cfg(target_os = "linux")]
pub async fn send(output: &mut Output<'_>, range: &FileRange) -> io::Result<u64> {
    use rustix::io::Errno;

    output.flush().await?;
    let (mut offset, end) = (range.offset(), range.offset() + range.len());
    while offset < end {
        // The socket may have made this wait for long, so the file is looked at before each attempt.
        let attempt = |socket: &_| {
            let file = range.descriptor_for(offset..end).ok_or(Errno::INVAL)?;
            let len = (end - offset) as usize;
            Ok(rustix::fs::sendfile(socket, file, Some(&mut offset), len)?)
        };
        match output.write_with(attempt).await {
            // Some file systems and sandboxes do not have the call.
            Err(error) if matches!(Errno::from_io_error(&error), Some(Errno::INVAL | Errno::NOSYS | Errno::PERM)) => {
                break;
            }
            sent => sent?,
        };
    }
    Ok(offset - range.offset())
}

#[cfg(not(target_os = "linux"))]
pub async fn send(_: &mut Output<'_>, _: &FileRange) -> io::Result<u64> {
    Ok(0)
}
