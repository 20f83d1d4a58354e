"""What the manual says of the league's sets, beside what `league.py` measures."""

from typing import NamedTuple

import pandas as pd

from benchmarks import results


class Described(NamedTuple):
    title: str
    units: str
    other: float | None = None
    """The best other method's RMSE: published, or found apart from this benchmark."""
    method: str = ""


DESCRIBED = {
    "us-soil-moisture": Described("US soil moisture", "m3/m3"),
    "us-grid-april": Described("US whole grid in April", "m3/m3"),
    "us-grid-june": Described("US whole grid in June", "m3/m3"),
    "us-grid-august": Described("US whole grid in August", "m3/m3"),
    "us-grid-sixteenth": Described("US sixteenth in June", "m3/m3"),
    "valparaiso": Described("Valparaiso rain", "mm", 2.54, "RF-MEP"),
    "german-radar": Described("German radar rain", "mm", 0.377, "radar with interpolated errors"),
    "croatia": Described("Croatia temperature", "°C", 1.242, "the best of several tree models"),
    "trentino": Described("Trentino temperature", "°C", 1.68, "the best of several tree models"),
    "trentino-rain": Described("Trentino rain", "mm"),
    "german-pm10": Described("German PM10", "µg/m3", 6.05, "gstat, leaving out one station"),
    "atlanta-pm25": Described("Atlanta PM2.5", "µg/m3"),
    "heaton": Described("Heaton surface temperature", "°C", 1.53, "the competition's best"),
    "delaware": Described("Delaware soil moisture", "m3/m3"),
    "hawaii": Described("Hawaii soil moisture", "m3/m3"),
}


def league_table() -> pd.DataFrame:
    """A row for each set. Where kriging in two stages was played, it is the `other` method."""
    table = pd.DataFrame(DESCRIBED.values(), list(DESCRIBED))
    table = table.join(pd.DataFrame.from_dict(results.read()["league"], orient="index"))
    is_staged = table["two_stages"].notna()
    table.loc[is_staged, "method"] = "kriging in two stages"
    table["other"] = table["two_stages"].fillna(table["other"])
    table["least"] = table[["estimate", "alone", "inverse_distance", "trees", "other"]].min(axis=1)
    return table
