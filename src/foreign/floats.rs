//! The floating-point environment. A host may trap overflow or round in its own way, as `gfortran -ffpe-trap` and
//! `-ffast-math` do. Our code, and faer's, counts on the defaults, and the host's code on its own settings and flags.

use std::cell::Cell;
use std::ffi::c_int;

/// Room for C's `fenv_t`.
#[derive(Clone, Copy)]
#[repr(C, align(16))]
struct Environment([u8; 64]);

unsafe extern "C" {
    fn fegetenv(environment: *mut Environment) -> c_int;
    fn fesetenv(environment: *const Environment) -> c_int;
    #[cfg(any(
        not(target_os = "linux"),
        all(target_env = "gnu", any(target_arch = "powerpc", target_arch = "powerpc64"))
    ))]
    #[cfg_attr(target_os = "linux", link_name = "__fe_dfl_env")]
    static _FE_DFL_ENV: Environment;
}

/// `FE_DFL_ENV`. On Linux it is the address −1, but for glibc on POWER.
#[allow(unreachable_code, reason = "one of the two is compiled")]
fn default_environment() -> *const Environment {
    #[cfg(any(
        not(target_os = "linux"),
        all(target_env = "gnu", any(target_arch = "powerpc", target_arch = "powerpc64"))
    ))]
    return &raw const _FE_DFL_ENV;
    std::ptr::without_provenance(usize::MAX)
}

thread_local! {
    /// The host's, while ours is in force.
    static HOSTS: Cell<Option<Environment>> = const { Cell::new(None) };
}

/// Puts this environment in force, or else the default one, and returns the one that was.
fn exchange(new: Option<Environment>) -> Environment {
    let mut old = Environment([0; 64]);
    // SAFETY: there is room for an environment, and the new one is `FE_DFL_ENV` or came from `fegetenv`.
    unsafe {
        fegetenv(&mut old);
        fesetenv(new.as_ref().map_or(default_environment(), std::ptr::from_ref));
    }
    old
}

/// Keeps the compiler from moving arithmetic across a change of the environment.
#[inline(never)]
fn apart<R>(work: impl FnOnce() -> R) -> R {
    std::hint::black_box(std::hint::black_box(work)())
}

/// Does our work, which must not unwind, in the default environment. Threads that it starts inherit that.
pub fn as_guest<R>(work: impl FnOnce() -> R) -> R {
    let outer = HOSTS.replace(Some(exchange(None)));
    let result = apart(work);
    exchange(HOSTS.replace(outer));
    result
}

/// Calls the host's or a plugin's code in its own environment.
pub fn as_host<R>(work: impl FnOnce() -> R) -> R {
    exchange(HOSTS.get());
    let result = apart(work);
    HOSTS.set(Some(exchange(None)));
    result
}
