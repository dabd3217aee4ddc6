//! Preloaded into the server, this makes its syncs hang or fail while a test says so.
//!
//! `SYNC_FAULTS` names a folder. While it holds `hold`, syncs add their thread's name to `held`, and wait. If `hold` has
//! the end of a file's name in it, only such files' syncs do. While the folder holds `fail`, they fail, and each adds a
//! byte to `failures`. While it holds `skip`, they succeed at once, as on the fastest of disks.

use std::ffi::c_int;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

const EIO: c_int = 5;

unsafe extern "C" {
    safe fn fsync(descriptor: c_int) -> c_int;
    safe fn __errno_location() -> *mut c_int;
}

/// Stands in for the C library's function.
#[unsafe(no_mangle)]
pub extern "C" fn fdatasync(descriptor: c_int) -> c_int {
    let folder = PathBuf::from(std::env::var_os("SYNC_FAULTS").unwrap_or_default());
    let file = fs::read_link(format!("/proc/self/fd/{descriptor}")).unwrap_or_default();
    let is_held = || fs::read_to_string(folder.join("hold")).is_ok_and(|end| file.to_string_lossy().ends_with(&end));
    let add_to = |name, bytes: &[u8]| {
        drop(
            OpenOptions::new()
                .create(true)
                .append(true)
                .open(folder.join(name))
                .and_then(|mut file| file.write_all(bytes)),
        )
    };
    if is_held() {
        add_to("held", &fs::read("/proc/thread-self/comm").unwrap_or_default());
        while is_held() {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
    if !folder.join("fail").exists() {
        return if folder.join("skip").exists() { 0 } else { fsync(descriptor) };
    }
    add_to("failures", b"x");
    // SAFETY: the pointer is to this thread's `errno`, which lives as long as the thread.
    unsafe { *__errno_location() = EIO };
    -1
}
