//! Ctrl-C during long work. Python's own handler only leaves a note for the interpreter, which is not running.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

/// The flag that every communicator watches.
pub static FLAG: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);
static PYTHONS_HANDLER: AtomicUsize = AtomicUsize::new(0);

extern "C" fn handle(signal: libc::c_int) {
    FLAG.store(true, Relaxed);
    // SAFETY: `watching` stored a plain handler there before it installed this one.
    unsafe { std::mem::transmute::<usize, extern "C" fn(libc::c_int)>(PYTHONS_HANDLER.load(Relaxed))(signal) }
}

/// Does the work. If `enabled`, which is for the main thread alone, SIGINT also sets [`FLAG`] meanwhile.
pub fn watching<R>(enabled: bool, work: impl FnOnce() -> R) -> R {
    LazyLock::force(&FLAG);
    let ours = handle as extern "C" fn(libc::c_int) as usize;
    // SAFETY: zero is a valid `sigaction`, and our handler only stores to an atomic and calls Python's.
    unsafe {
        let mut earlier: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGINT, std::ptr::null(), &mut earlier);
        if !enabled
            || earlier.sa_flags & libc::SA_SIGINFO != 0
            || [libc::SIG_DFL, libc::SIG_IGN, ours].contains(&earlier.sa_sigaction)
        {
            return work();
        }
        PYTHONS_HANDLER.store(earlier.sa_sigaction, Relaxed);
        libc::sigaction(libc::SIGINT, &libc::sigaction { sa_sigaction: ours, ..earlier }, std::ptr::null_mut());
        let result = work();
        libc::sigaction(libc::SIGINT, &earlier, std::ptr::null_mut());
        FLAG.store(false, Relaxed);
        result
    }
}
