"""EOF interpolation of soil moisture at 30 cm on the Cook Agronomy Farm, leaving each site out.

    python examples/eof_cookfarm.py FOLDER [--plot FILE]

FOLDER holds readings.csv, profiles.csv and grids.csv: the tables of `data(cookfarm)` in the R
package GSIF, written as CSV. The data are the work of Gasch et al. (2015), Spatial Statistics 14.
"""

import argparse
from pathlib import Path

from scalefuse import Covariate
from scalefuse.eof import fit_eof


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--plot")
    given = parser.parse_args()
    model = fit_eof(
        given.folder / "readings.csv",
        value="Port1VW",
        sites=given.folder / "profiles.csv",
        crs="EPSG:26911",
        dem=Covariate(path=given.folder / "grids.csv", value="DEM"),
        method="regression",
    )
    print(model.summary().round(3).to_string(index=False), end="\n\n")
    scores = model.cross_validate(folds=42)  # each of the 42 stations is left out alone
    print(scores.round(4).to_string(index=False))
    if given.plot:
        model.plot(modes=2).savefig(given.plot, dpi=80)


if __name__ == "__main__":
    main()
