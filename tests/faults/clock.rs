//! Preloaded into the server, this makes its wall clock wrong.
//!
//! `CLOCK_ERROR_FILE` names a file with the seconds to add. It is read on every call, so a test can set the clock while
//! the server runs.

use std::ffi::{c_char, c_int, c_long, c_void};
use std::sync::OnceLock;

const CLOCK_REALTIME: c_int = 0;
const RTLD_NEXT: *mut c_void = -1isize as *mut c_void;

/// The C library's `timespec`.
#[repr(C)]
pub struct Time {
    seconds: c_long,
    nanoseconds: c_long,
}

type GetTime = unsafe extern "C" fn(c_int, *mut Time) -> c_int;

unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> Option<GetTime>;
}

/// Stands in for the C library's function.
///
/// # Safety
///
/// `time` must be valid for writes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn clock_gettime(clock: c_int, time: *mut Time) -> c_int {
    static REAL: OnceLock<Option<GetTime>> = OnceLock::new();
    // SAFETY: the name is a C string, and the function of that name has this type.
    let Some(real) = REAL.get_or_init(|| unsafe { dlsym(RTLD_NEXT, c"clock_gettime".as_ptr()) }) else { return -1 };
    // SAFETY: the caller vouches for the pointer.
    let result = unsafe { real(clock, time) };
    if result == 0 && clock == CLOCK_REALTIME {
        let error = std::env::var_os("CLOCK_ERROR_FILE").and_then(|file| std::fs::read_to_string(file).ok());
        // SAFETY: the call above has filled it in.
        unsafe { (*time).seconds += error.and_then(|seconds| seconds.parse().ok()).unwrap_or(0) };
    }
    result
}
