#!/bin/bash
# A sweep as an array of job.sh, and a job that collects it afterwards. Run this on the login node:
#
#     bash slurm/array.sh CONFIG DIR TASKS [sbatch options]
#
# TASKS is an array range such as 0-14; heom-mpi check prints how many there are. For more tasks than
# the site allows in one array, let heom-mpi slurm write the script.
set -eu
usage="usage: bash array.sh CONFIG DIR TASKS [sbatch options]"
config=${1:?$usage} folder=${2:?$usage} tasks=${3:?$usage}
shift 3

heom-mpi check "$config"
array=$(sbatch --parsable --array="$tasks" "$@" "$(dirname "$0")/job.sh" "$config" "$folder")
# afterany: the table and the list of what is missing are wanted even if some tasks fail.
sbatch "$@" --job-name=collect --ntasks=1 --time=30 --dependency="afterany:${array%%;*}" \
    --wrap="$(printf '%s' "heom-mpi collect '${folder//\'/\'\\\'\'}'")"
