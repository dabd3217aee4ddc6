//! Preloaded into the server, this makes its syncs hang or fail while a test says so.
//!
//! `SYNC_FAULTS` names a folder. While it holds `hold`, syncs create `held` and wait. If `hold` has a
//! file's name in it, only that file's syncs do. While the folder holds `fail`, they fail, and each adds a byte to `failures`.

use std::ffi::c_int;
use std::fs::{self, File, OpenOptions};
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
    let is_held = || fs::read_to_string(folder.join("hold")).is_ok_and(|name| name.is_empty() || file.ends_with(name));
    while is_held() && File::create(folder.join("held")).is_ok() {
        std::thread::sleep(Duration::from_millis(5));
    }
    if !folder.join("fail").exists() {
        return fsync(descriptor);
    }
    let failures = OpenOptions::new().create(true).append(true).open(folder.join("failures"));
    drop(failures.and_then(|mut failures| failures.write_all(b"x")));
    // SAFETY: the pointer is to this thread's `errno`, which lives as long as the thread.
    unsafe { *__errno_location() = EIO };
    -1
}
