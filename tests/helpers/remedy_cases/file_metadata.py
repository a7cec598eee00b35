"""What a file says about its rows and values."""

import pandas as pd
from remedy_case import CLEAN, Case

from remedy_cases.files import build_sav_writer

LAST_VALUES = (CLEAN["visit"] == "Week 8") & (CLEAN["id"] < 4)
DEATHS = "stata-deaths.dta", "score ~ group * time | subject"
REGIONS = CLEAN.assign(region=CLEAN["id"].map(lambda number: ["NA", "EU"][number % 2]))
COUNTS = pd.DataFrame({"arm": [*"AAABBB"], "y": [1, 2, 3] * 2, "Freq": [9, 5, 2, 3, 6, 8]})
DIED = CLEAN.assign(y=CLEAN["y"].astype(object).mask(LAST_VALUES, "Died"))


def write_tagged_file(directory):
    import pyreadstat

    table = CLEAN.assign(y=CLEAN["y"].astype(object).mask(LAST_VALUES, "d"))
    pyreadstat.write_dta(table, directory / "t.dta", missing_user_values={"y": ["d"]})
    return directory / "t.dta"


CASES = [
    Case("deaths-as-missing", *DEATHS, better="lower"),
    Case("deaths-as-missing", DIED.to_csv(index=False).encode(), na=["Died", -99], better="lower"),
    Case("declared-missing-values", write_tagged_file, better="lower"),
    Case(
        "suspected-missing-code",
        build_sav_writer(CLEAN.assign(y=CLEAN["y"].mask(LAST_VALUES, 999)), y={999: "Died"}),
        next_error="deaths-as-missing",
        better="lower",
    ),
    Case("filtered-rows", "autofilter.xlsx", "y ~ arm * week | id"),
    Case("frequency-weights", COUNTS, "y ~ arm"),
    Case("dates-among-numbers", "date-serials.csv", "y ~ arm * week | id"),
    Case("ambiguous-na", REGIONS.to_csv(index=False).encode()),
]
