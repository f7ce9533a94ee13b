#!/bin/sh
# One node, with a worker for each of its GPUs (through dask-cuda) or else for each core. Nothing listens
# beyond loopback. If the time runs out, submit it again: it resumes.
#
#     sbatch cluster/one-node.sbatch PIPELINE.toml
#
# Options on the command line replace these; --gres=none runs on the CPU.
#SBATCH --job-name=gpuqrs
#SBATCH --nodes=1
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=01:00:00
#SBATCH --signal=B:TERM@30
set -eu

if [ -n "${SLURM_JOB_GPUS:-}" ]; then
    exec gpuqrs run "$@" --device cuda
fi
exec gpuqrs run "$@" --device cpu --workers "$SLURM_CPUS_PER_TASK"
