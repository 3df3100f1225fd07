#!/bin/bash
# Submit from the root of the repository, with jjm's environment active:
#   sbatch gpu/m_steepness.slurm [MODEL] [VALUES_ALONG_EACH_AXIS]
# Add your site's partition and account. A job that is requeued or submitted again resumes from the checkpoint.
#SBATCH --job-name=jjm-grid
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --gpus-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --mem=16G
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

set -euo pipefail

# One process uses all the GPUs of the node.
python gpu/m_steepness.py "${1:-jack_mackerel/1.18}" --size "${2:-32}" --out m_steepness
