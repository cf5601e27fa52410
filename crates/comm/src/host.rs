//! A process's share of its host's cores and memory.

use hbs_base::workers::Pool;

use crate::prelude::*;
use crate::{Comm, transport};

/// More threads than any host has cores are a slip of the keyboard.
const MAX_THREADS: usize = 4096;

fn variable(name: &str) -> Option<u64> {
    // OMP_NUM_THREADS may list a count for each level of nesting.
    std::env::var(name).ok()?.split(',').next()?.trim().parse().ok().filter(|&count| count > 0)
}

/// The rest of the line that starts with `key` in a file under /proc.
fn field(path: &str, key: &str) -> Option<String> {
    let text = std::fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| Some(line.strip_prefix(key)?.trim().to_owned()))
}

fn kilobytes(path: &str, key: &str) -> Option<u64> {
    Some(field(path, key)?.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

/// The most memory that this process has held.
pub fn peak_memory() -> u64 {
    kilobytes("/proc/self/status", "VmHWM:").unwrap_or(0)
}

/// Returns freed memory to the system. The allocator would keep it for the thread that had it, beside what
/// other threads allocate next.
pub fn release_memory() {
    // SAFETY: the call only takes the allocator's own locks.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::malloc_trim(0)
    };
}

/// The cores that this process may use, divided among the processes that may use them too. Collective.
fn default_threads(comm: &Comm) -> usize {
    let mask = field("/proc/self/status", "Cpus_allowed:").unwrap_or_else(|| "f".into());
    let mask: Vec<u32> = mask.chars().rev().filter_map(|digit| digit.to_digit(16)).collect();
    let overlaps = |other: &&Vec<u32>| other.iter().zip(&mask).any(|(a, b)| a & b != 0);
    let sharers = comm.host().gather(mask.clone()).iter().filter(overlaps).count();
    let share = std::thread::available_parallelism().map_or(1, usize::from) / sharers.max(1);
    let limits = ["OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"].into_iter().filter_map(variable);
    limits.fold(share, |share, limit| share.min(limit as usize)).max(1)
}

/// The tightest limit of this process's control group and those above it, as Slurm and containers set.
fn group_limit() -> u64 {
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let files = groups.lines().filter_map(|line| match line.splitn(3, ':').collect::<Vec<_>>()[..] {
        [_, "", path] => Some((format!("/sys/fs/cgroup{path}"), "memory.max")),
        [_, "memory", path] => Some((format!("/sys/fs/cgroup/memory{path}"), "memory.limit_in_bytes")),
        _ => None,
    });
    let limit = |(folder, file): (String, &str)| {
        let read = |folder: &std::path::Path| std::fs::read_to_string(folder.join(file)).ok()?.trim().parse().ok();
        std::path::Path::new(&folder).ancestors().filter_map(read).fold(u64::MAX, u64::min)
    };
    files.map(limit).fold(u64::MAX, u64::min)
}

/// A number of bytes for a person.
pub fn show_bytes(bytes: f64) -> String {
    match bytes {
        ..1e6 => format!("{:.0} kB", bytes / 1e3),
        ..1e9 => format!("{:.0} MB", bytes / 1e6),
        ..1e12 => format!("{:.1} GB", bytes / 1e9),
        _ => format!("{:.1} TB", bytes / 1e12),
    }
}

impl Comm {
    /// Uses this many threads in this process. With 0 it takes its share of the host's cores, within
    /// the affinity mask, `OMP_NUM_THREADS` and `SLURM_CPUS_PER_TASK`. It uses one if MPI was initialised
    /// with `MPI_THREAD_SINGLE`, and in a forked child. Collective.
    pub fn with_threads(mut self, threads: usize) -> Result<Self> {
        self.check_usable()?;
        let share = default_threads(&self);
        let allowed = transport::allows_threads();
        let start = |threads: usize| {
            require!(threads <= MAX_THREADS, "{threads} threads are too many; the limit is {MAX_THREADS}.");
            (threads > 1 && allowed).then(|| Pool::shared(threads)).transpose()
        };
        self.denied_threads = threads > 1 && !allowed;
        self.threads = self.agree(start(if threads == 0 { share } else { threads }))?;
        Ok(self)
    }

    /// The bytes that every process can still allocate. `HBS_MEMORY_BYTES` overrides it. Collective.
    pub fn free_memory(&self) -> f64 {
        self.reduce(self.own_free_memory(), f64::min)
    }

    fn own_free_memory(&self) -> f64 {
        let neighbours = self.on_host() as u64;
        let held = kilobytes("/proc/self/status", "VmRSS:").unwrap_or(0);
        let address_space = field("/proc/self/limits", "Max address space").and_then(|limits| {
            let limit: u64 = limits.split_whitespace().next()?.parse().ok()?;
            Some(limit.saturating_sub(kilobytes("/proc/self/status", "VmSize:")?))
        });
        let on_host = kilobytes("/proc/meminfo", "MemAvailable:").unwrap_or(u64::MAX) / neighbours;
        let in_group = (group_limit() / neighbours).saturating_sub(held);
        variable("HBS_MEMORY_BYTES").unwrap_or(on_host.min(in_group).min(address_space.unwrap_or(u64::MAX))) as f64
    }

    /// Refuses work that needs more `bytes` than a process has. Collective.
    pub fn check_memory(&self, bytes: f64, what: &str, remedy: &str) -> Result<()> {
        self.check_usable()?;
        self.agree(self.check_own_memory(bytes, what, remedy))
    }

    /// The same with a verdict for this process alone. Only the first call waits for the others.
    pub fn check_own_memory(&self, bytes: f64, what: &str, remedy: &str) -> Result<()> {
        /// Less than this is not worth a look at the host.
        const SMALL: f64 = 1e6;
        self.on_host();
        let free = if bytes < SMALL { SMALL } else { self.own_free_memory() };
        if bytes <= free {
            return Ok(());
        }
        let (bytes, free) = (show_bytes(bytes), show_bytes(free));
        Err(Error::Memory(format!("{what} needs about {bytes} of memory a process, and {free} is free. {remedy}")))
    }
}
