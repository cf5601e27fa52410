#!/usr/bin/env bash
# Strong or weak scaling, on 1, 2, 4, ... of the tasks. Usage: bash jobs/scaling.sh strong|weak
#SBATCH --job-name=hbs-scaling
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=01:00:00

# Site settings. Run this file with bash, and it submits itself with them; further flags go in SBATCH_FLAGS.
ACCOUNT=${ACCOUNT:-}
PARTITION=${PARTITION:-}
MODULES=${MODULES:-}               # for example "gcc openmpi hdf5-parallel"
LAUNCH=${LAUNCH:-srun --mpi=pmix}  # "srun --mpi=pmi2" for MPICH
HBS=${HBS:-hbs}
RESULTS=${RESULTS:-results}
SIZE=${SIZE:-983040}               # N for strong scaling, and N / P for weak

# Slurm runs a copy of this file, away from its folder.
site=${JOBS:-${SLURM_SUBMIT_DIR:-.}/jobs}/site.bash
[ -f "$site" ] || site=$(dirname "$0")/site.bash
set -e
source "$site"

kind=${1:-}
[[ $kind = strong || $kind = weak ]] || { echo "Say strong or weak." >&2 && exit 2; }
mkdir -p "$RESULTS"
for processes in $(process_counts); do
    if [ "$kind" = strong ]; then size=$SIZE; else size=$((SIZE * processes)); fi
    $LAUNCH -n "$processes" "$HBS" compress --problem bie --size "$size" --rank 30 \
        --output "$RESULTS/$kind.h5" --report "$RESULTS/$kind-$processes.json"
done
rm "$RESULTS/$kind.h5"
