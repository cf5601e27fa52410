# Shared by the job scripts: submits the script if it is not in a job yet, and else prepares the job.
set -euo pipefail
JOBS=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
export JOBS

if [ -z "${SLURM_JOB_ID:-}" ]; then
    # shellcheck disable=SC2086
    exec sbatch ${ACCOUNT:+--account="$ACCOUNT"} ${PARTITION:+--partition="$PARTITION"} ${SBATCH_FLAGS:-} "$0" "$@"
fi

if [ -n "$MODULES" ]; then
    # The scripts behind `module` may read variables that are not set.
    set +u
    # shellcheck disable=SC2086
    module load $MODULES || { echo "Could not load the modules: $MODULES" >&2 && exit 1; }
    set -u
fi
# Some versions of srun do not inherit this from the job. hbs takes its threads from it.
export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}

# The powers of two up to the job's tasks.
process_counts() {
    for ((count = 1; count <= SLURM_NTASKS; count *= 2)); do echo $count; done
}
