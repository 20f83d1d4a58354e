#!/bin/bash
# Run a job on the cores of one node. It needs neither a [cluster] section nor dask-jobqueue.
#
#   sbatch --cpus-per-task=32 --mem=64G deploy/slurm/one-node.sbatch JOB OUT [options]
#
# Activate the environment that has scalefuse first: Slurm passes it on.
#SBATCH --job-name=scalefuse
#SBATCH --output=scalefuse-%j.log
#SBATCH --open-mode=append
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=12:00:00
#SBATCH --signal=B:TERM@120
#SBATCH --requeue
set -euo pipefail

job=${1:?give the job file}
out=${2:?give the output folder}

# exec, so that the signal before the wall time reaches scalefuse.
exec scalefuse run "$job" --out "$out" --workers "$SLURM_CPUS_PER_TASK" "${@:3}"
