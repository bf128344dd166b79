#!/bin/bash
# One volume on eight MPI ranks:  sbatch cluster_job.sh scan/scan.toml
# On GPUs, add:                   --gpus-per-node=4 --cpus-per-task=8
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@120
set -e

# Two minutes before the time runs out, the signal makes it save its state. Submit it again to go on.
# With Open MPI, use --mpi=pmix.
srun --mpi=pmi2 ctrecon reconstruct "$1" -o result.h5 --checkpoint-every 5 --resume
ctrecon report result.h5 -o report.html
