//! What the environment says of the launcher that started this process.

use crate::prelude::*;
use crate::{Comm, Mpi};

/// Variables that `mpirun`, `mpiexec`, `srun` and their relatives set in the processes they start.
const LAUNCHER_VARIABLES: [&str; 9] = [
    "OMPI_COMM_WORLD_SIZE",
    "PMI_RANK",
    "PMI_FD",
    "PMI_PORT",
    "PMIX_RANK",
    "PALS_RANKID",
    "ALPS_APP_PE",
    "MV2_COMM_WORLD_SIZE",
    "MPIRUN_RANK",
];

/// Variables with the number of processes.
const SIZE_VARIABLES: [&str; 4] = ["OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE", "MPIRUN_NPROCS"];

/// Beginnings of the variables through which `MPI_Init` finds a launcher.
const LAUNCHER_PREFIXES: [&str; 6] = ["PMI_", "PMIX_", "OMPI_COMM_", "OMPI_MCA_ess", "OMPI_MCA_orte", "SLURM"];

/// What `HBS_MPI` says, if it is set.
fn forced() -> Option<bool> {
    let value = std::env::var_os("HBS_MPI")?.to_string_lossy().trim().to_lowercase();
    (!value.is_empty()).then(|| !["0", "no", "off", "false"].contains(&value.as_str()))
}

/// The variable that tells how many processes were started at least, and that number. `mpirun` may run within a Slurm step,
/// so that Slurm's comes last.
fn launched_size() -> Option<(&'static str, usize)> {
    let read = |name: &'static str| Some((name, std::env::var(name).ok()?.trim().parse::<usize>().ok()?));
    // With `-pmi-port`, MPICH tells a process only its own number, and how many share its host.
    let by_port = [read("MPI_LOCALNRANKS"), read("PMI_ID").map(|(name, number)| (name, number.saturating_add(1)))];
    let by_port = || {
        by_port.into_iter().flatten().max_by_key(|(_, size)| *size).filter(|_| std::env::var_os("PMI_PORT").is_some())
    };
    SIZE_VARIABLES.into_iter().find_map(read).or_else(by_port).or_else(|| read("SLURM_STEP_NUM_TASKS"))
}

impl Mpi {
    /// Whether a launcher started this process, so that there may be others. `HBS_MPI` set to 1 or 0 overrides that.
    pub fn is_launched() -> bool {
        forced().unwrap_or_else(|| {
            LAUNCHER_VARIABLES.iter().any(|name| std::env::var_os(name).is_some())
                || launched_size().is_some_and(|(_, size)| size > 1)
        })
    }

    /// Fails if the launcher has started more processes than `world` has: each would do the whole job, and all
    /// would write one file.
    pub fn check_launch(world: &Comm) -> Result<()> {
        let size = launched_size();
        if !Self::is_launched() || size.is_some_and(|(_, size)| size <= world.processes()) {
            return Ok(());
        }
        Self::check_running().map_err(|error| error.followed_by("To run alone here, set HBS_MPI=0."))?;
        let (name, size) = size.unwrap_or_default();
        ensure!(
            size <= world.processes(),
            "the launcher started {size} tasks ({name}), but MPI did not connect them. Use srun --mpi=pmix (or pmi2 for \
             MPICH), or the mpirun of the MPI that hbs was built with. To run alone here, set HBS_MPI=0."
        )
    }

    /// Initialises MPI for this process alone, even within a launcher's step.
    ///
    /// # Safety
    /// No other thread uses the environment.
    pub unsafe fn init_alone() -> Result<Self> {
        let is_launchers = |name: &str| LAUNCHER_PREFIXES.iter().any(|prefix| name.starts_with(prefix));
        let hidden: Vec<_> = std::env::vars_os().filter(|(name, _)| is_launchers(&name.to_string_lossy())).collect();
        // SAFETY: as the caller promises.
        unsafe {
            hidden.iter().for_each(|(name, _)| std::env::remove_var(name));
            let mpi = Self::init();
            // Those that MPI has set for itself stay.
            let unset = hidden.iter().filter(|(name, _)| std::env::var_os(name).is_none());
            unset.for_each(|(name, value)| std::env::set_var(name, value));
            mpi
        }
    }
}
