#!/usr/bin/env bash
# The paper's sweep, one run of configs/sweep.txt in each task of an array. Usage: bash jobs/paper.sh
# Afterwards: hbs plot results/*.json --output paper.svg
#SBATCH --job-name=hbs-paper
#SBATCH --array=1-15
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=00:30:00

# Site settings. Run this file with bash, and it submits itself with them; further flags go in SBATCH_FLAGS.
ACCOUNT=${ACCOUNT:-}
PARTITION=${PARTITION:-}
MODULES=${MODULES:-}               # for example "gcc openmpi hdf5-parallel"
LAUNCH=${LAUNCH:-srun --mpi=pmix}  # "srun --mpi=pmi2" for MPICH
HBS=${HBS:-hbs}
RESULTS=${RESULTS:-results}

# Slurm runs a copy of this file, away from its folder.
site=${JOBS:-${SLURM_SUBMIT_DIR:-.}/jobs}/site.bash
[ -f "$site" ] || site=$(dirname "$0")/site.bash
set -e
source "$site"

read -r problem size < <(grep -v "^#" "$JOBS/../configs/sweep.txt" | sed -n "${SLURM_ARRAY_TASK_ID}p")
mkdir -p "$RESULTS"
$LAUNCH "$HBS" compress "$JOBS/../configs/$problem.toml" --size "$size" \
    --output "$RESULTS/$problem-$size.h5" --report "$RESULTS/$problem-$size.json"
rm "$RESULTS/$problem-$size.h5"
