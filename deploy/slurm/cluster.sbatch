#!/bin/bash
# Run a job whose [cluster] has kind = "slurm". This batch job is the client and Dask's scheduler;
# it submits the workers as jobs of their own. They talk over TLS, with a certificate made for the run.
#
#   sbatch deploy/slurm/cluster.sbatch JOB OUT [options of scalefuse run]
#
# Activate the environment that has scalefuse first: Slurm passes it on.
#SBATCH --job-name=scalefuse
#SBATCH --output=scalefuse-%j.log
#SBATCH --open-mode=append
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=12:00:00
#SBATCH --signal=B:TERM@120
#SBATCH --requeue
set -euo pipefail

job=${1:?give the job file}
out=${2:?give the output folder}

# exec, so that the signal before the wall time reaches scalefuse, which then cancels its workers.
exec scalefuse run "$job" --out "$out" "${@:3}"
