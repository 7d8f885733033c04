#!/bin/bash
# Fit a mixture on Slurm. This job holds the driver and the scheduler, and submits the workers.
#
#   sbatch deploy/slurm/fit.sbatch samples.zarr model.zarr [options of `dgmm-dask fit`]
#
# Submit the same line again to resume a fit that was cancelled or ran out of time.
#
#SBATCH --job-name=dgmm-dask
#SBATCH --output=%x-%j.log
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=12:00:00
set -euo pipefail

# Settings. Change them here, or in the environment: DGMM_JOBS=16 sbatch ...
: "${DGMM_PYTHON:=python}"                    # has dgmm-dask[slurm]; the same path on every node
: "${DGMM_LAUNCHER:=deploy/slurm/launch.py}"  # from the folder that you submit in
: "${DGMM_JOBS:=4}"                           # workers, each in a job of its own
: "${DGMM_CORES:=8}"                          # of each worker
: "${DGMM_MEMORY:=32GB}"                      # of each worker
: "${DGMM_WALLTIME:=1h}"                      # of each worker, which is then replaced
: "${DGMM_PATIENCE:=2h}"                      # give up after this long with no worker
: "${DGMM_PARTITION:=}"                       # of the workers; empty for the site's default
: "${DGMM_ACCOUNT:=}"
: "${DGMM_INTERFACE:=}"                       # the network between nodes, such as ib0

usage="give the store and the output: sbatch fit.sbatch samples.zarr model.zarr"
store=${1:?$usage}
output=${2:?$usage}
shift 2

exec "$DGMM_PYTHON" "$DGMM_LAUNCHER" \
    --jobs="$DGMM_JOBS" --cores="$DGMM_CORES" --memory="$DGMM_MEMORY" \
    --walltime="$DGMM_WALLTIME" --patience="$DGMM_PATIENCE" \
    --partition="$DGMM_PARTITION" --account="$DGMM_ACCOUNT" --interface="$DGMM_INTERFACE" \
    -- fit "$store" --output="$output" --checkpoint="${output%/}.checkpoint" "$@"
