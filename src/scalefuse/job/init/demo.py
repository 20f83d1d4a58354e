"""The demo: a simulated region, and a commented job that fuses it."""

from scalefuse.errors import InputError
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.simulation.region import CRS, Region
from scalefuse.store.csv import write_table
from scalefuse.store.folder import claim_folder

_SEED, _STATIONS, _OBSERVED_DAYS = 3, 40, 12
_JOB = """\
# A SIMULATED region: scalefuse made up every file in simulated/. Edit this job, then
#     scalefuse run job.toml --out results
# Paths are relative to this file. A parameter given as a number is held fixed;
# "estimate" frees it.

[variable]
name = "simulated soil moisture"
units = "m3 m-3"
transform = "logit"              # keeps estimates between 0 and 1; or "log", "identity"

[domain]
crs = "{crs}"                # where distance is measured; without it, on the sphere
step = "1 d"                     # repeats of one sensor within a step are averaged

[sources.stations]               # table rows are points
path = "simulated/stations.csv"
value = "soil_moisture"

[sources.satellite_a]            # raster cells are pixels, here of 36 km
path = "simulated/satellite_a.nc"
value = "soil_moisture"
site_variance = 0                # no lasting offset per pixel

[sources.satellite_b]            # 25 km pixels that read too dry and too steep
path = "simulated/satellite_b.nc"
value = "soil_moisture"
site_variance = 0
additive_bias = "estimate"       # simulated as -0.1
multiplicative_bias = "estimate" # simulated as 0.15

[covariates.rain]                # rasters on any grid, static or dated
path = "simulated/covariates.nc"
value = "rain"

[covariates.lai]
path = "simulated/covariates.nc"
value = "lai"

[covariates.elevation]
path = "simulated/covariates.nc"
value = "elevation"

[model]
mean = ["sqrt(rain)", "log(lai)", "elevation"]
mixing = ["elevation"]           # shifts weight between the components below

[[model.covariance]]             # simulated with variance 0.12, range 30 km, time_range 6 d
kind = "exponential"

[[model.covariance]]             # simulated with variance 0.2, range 220 km, time_range 9 d
kind = "exponential"

[targets.map]                    # the last three days have no observations: a forecast
resolution = "3 km"
bounds = {bounds}
start = {start}
end = {end}

[targets.fields]                 # any table of sites, or a GeoJSON of polygons
path = "simulated/fields.csv"
start = {start}
end = {end}

[validation]
hold_out = ["sites", "forecast"] # also "blocks" and "source"
folds = 4
forecast = "3 d"
during_run = true                # otherwise only `scalefuse validate` does this
"""


def write_demo(out: str) -> str:
    """Write the simulated inputs and the job into `out`, and return the job's path."""
    folder, region = Location.of(out), Region(_SEED)
    claim_folder(folder)
    start, end = region.times[[0, -1]].date
    text = _JOB.format(crs=CRS, bounds=list(region.grid.bounds), start=start, end=end).encode()
    job, data = folder / "job.toml", folder / "simulated"
    if job.exists() and job.read_bytes() != text:
        raise InputError(
            f"{job} has been edited, and the demo would replace it. "
            "Give it to `scalefuse run`, or give the demo another --out."
        )
    observed = region.observe(_STATIONS, _OBSERVED_DAYS)
    write_table(observed.pop("stations"), data / "stations.csv")
    write_table(region.sites(5, "field "), data / "fields.csv")
    for name, rasters in (observed | {"covariates": region.covariate_rasters()}).items():
        (data / f"{name}.nc").write_bytes(bytes(rasters.to_netcdf(engine="netcdf4")))
    job.write_bytes(text)
    log.info("Wrote a simulated region and %s", job)
    return job.url
