#!/usr/bin/env bash
# A compression that outlasts the time limit: it saves its products, and requeues itself.
# Usage: bash jobs/requeue.sh CONFIG.toml [options of hbs compress]
# The signal must come early enough for one batch of products to finish and be saved.
#SBATCH --job-name=hbs-requeue
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# Site settings. Run this file with bash, and it submits itself with them; further flags go in SBATCH_FLAGS.
ACCOUNT=${ACCOUNT:-}
PARTITION=${PARTITION:-}
MODULES=${MODULES:-}               # for example "gcc openmpi hdf5-parallel"
LAUNCH=${LAUNCH:-srun --mpi=pmix}  # "srun --mpi=pmi2" for MPICH
HBS=${HBS:-hbs}
SKETCH=${SKETCH:-sketch.h5}

# Slurm runs a copy of this file, away from its folder.
site=${JOBS:-${SLURM_SUBMIT_DIR:-.}/jobs}/site.bash
[ -f "$site" ] || site=$(dirname "$0")/site.bash
set -e
source "$site"

status=0
$LAUNCH "$HBS" compress "$@" --keep-sketch "$SKETCH" --resume || status=$?
# Status 4 means that a signal stopped the run, with its products saved.
if [ $status = 4 ]; then scontrol requeue "$SLURM_JOB_ID"; else exit $status; fi
