#!/bin/sh
# One node, with a worker for each core and one for each GPU. Nothing listens
# beyond loopback. If the time runs out, submit it again: it resumes.
#
#     sbatch cluster/one-node.sbatch PIPELINE.toml
#
# Options on the command line replace these; --gres=none runs on the CPU.
#SBATCH --job-name=gpuqrs
#SBATCH --nodes=1
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=32
#SBATCH --mem=64G
#SBATCH --time=01:00:00
#SBATCH --signal=B:TERM@30
set -eu

exec gpuqrs run "$@" --workers "$SLURM_CPUS_PER_TASK"
