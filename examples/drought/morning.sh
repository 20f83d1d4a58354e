#!/bin/sh
# Take in the night's files and publish the last layer. After any failure, run it again.
#     sh morning.sh JOB OUT [options of scalefuse run]
set -eu
job=${1:?give the job file}
out=${2:?give the output folder}
shift 2

scalefuse run "$job" --out "$out" --append "$@"
scalefuse export "$out/map.zarr" --out "$out/today.tif" --time last \
    --value percentile --value anomaly --value anomaly_sd --value probability_below_p20
scalefuse export "$out/map.zarr" --out "$out/today.png" \
    --value percentile --value probability_below_p20 \
    --boundaries coast --boundaries "$(dirname "$job")/region.geojson"
