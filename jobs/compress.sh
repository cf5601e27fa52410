#!/usr/bin/env bash
# One compression. Usage: bash jobs/compress.sh CONFIG.toml [options of hbs compress]
#SBATCH --job-name=hbs-compress
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=01:00:00

# Site settings. Run this file with bash, and it submits itself with them; further flags go in SBATCH_FLAGS.
ACCOUNT=${ACCOUNT:-}
PARTITION=${PARTITION:-}
MODULES=${MODULES:-}               # for example "gcc openmpi hdf5-parallel"
LAUNCH=${LAUNCH:-srun --mpi=pmix}  # "srun --mpi=pmi2" for MPICH
HBS=${HBS:-hbs}

# Slurm runs a copy of this file, away from its folder.
site=${JOBS:-${SLURM_SUBMIT_DIR:-.}/jobs}/site.bash
[ -f "$site" ] || site=$(dirname "$0")/site.bash
set -e
source "$site"

$LAUNCH "$HBS" compress "$@"
