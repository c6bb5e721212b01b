//! Keeping glibc's allocator from holding on to memory. Elsewhere this does nothing.

#![allow(unsafe_code, reason = "the allocator has no other switches once the process runs")]

/// With an arena for each thread rather than each core, a store of a million objects takes four times the memory. With
/// shard buffers mapped afresh each time, page faults take a tenth of an upload.
pub(crate) fn tune() {
    #[cfg(target_env = "gnu")]
    for (option, value) in [
        (libc::M_ARENA_MAX, std::thread::available_parallelism().map_or(2, |cores| cores.get() as libc::c_int)),
        (libc::M_MMAP_THRESHOLD, 8 << 20),
        (libc::M_TRIM_THRESHOLD, 8 << 20),
    ] {
        // SAFETY: `mallopt` takes two integers, and `main` calls this before there is a second thread.
        unsafe { libc::mallopt(option, value) };
    }
}

/// Gives free pages back to the system now and then. Unasked, glibc gives back only the top of its heap, so a server
/// would stay as large as its busiest moment.
pub(crate) fn keep_trimming() -> std::io::Result<()> {
    #[cfg(target_env = "gnu")]
    std::thread::Builder::new().name("trim".into()).spawn(|| {
        loop {
            std::thread::sleep(std::time::Duration::from_secs(10));
            // SAFETY: `malloc_trim` takes an integer, and locks what it changes.
            unsafe { libc::malloc_trim(0) };
        }
    })?;
    Ok(())
}
