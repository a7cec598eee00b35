"""Reading, splitting and reshaping."""

import pandas as pd
from remedy_case import CLEAN, Case

CSV = CLEAN.to_csv(index=False)
WIDE = CLEAN.pivot(index=["id", "arm"], columns="visit", values="y").reset_index()
WIDE = WIDE.set_axis(["id", "arm", "y_w0", "y_w4", "y_w8"], axis=1)
THOUSANDS = CLEAN.assign(y=CLEAN["y"].map(lambda y: f"{y / 10:.3f}".replace(".", ",")))
EVENTS = CLEAN.assign(event=CLEAN["visit"] + "_arm_" + CLEAN["arm"])[["id", "event", "y"]]
MISSPELLED = CLEAN.assign(test=["pain", *["PAIN"] * (len(CLEAN) - 1)])
UNKNOWN_ARM = CLEAN.fillna(20).assign(arm=CLEAN["id"] % 3)


def write_two_sheets(directory):
    with pd.ExcelWriter(directory / "t.xlsx") as book:
        for name in ("Ann's $data", "Copy"):
            CLEAN.to_excel(book, sheet_name=name, index=False)
    return directory / "t.xlsx"


def build_sav_writer(table, **labels):
    def write(directory):
        import pyreadstat

        pyreadstat.write_sav(table, str(directory / "t.sav"), variable_value_labels=labels)
        return directory / "t.sav"

    return write


CASES = [
    Case("ambiguous-sheet", write_two_sheets),
    Case("skipped-hidden-sheets", "hidden-sheet.xlsx"),
    Case("invalid-option", CSV.encode(), sheet="Data"),
    Case("unused-option", sheet="Data"),
    Case("invalid-option", CSV.encode(), encoding="utf-9"),
    Case("invalid-option", CSV.encode(), header=99),
    Case(
        "ambiguous-decimal-mark",
        THOUSANDS[CLEAN["y"].notna()].to_csv(index=False, sep="\t").encode(),
    ),
    # These files were read rightly, so to read them otherwise may end in any error.
    Case("joined-header-rows", "two-row-header.xlsx", "y ~ arm", next_error="missing-option"),
    Case("skipped-description-rows", "units-row.csv", next_error="non-numeric-values"),
    Case("skipped-summary-rows", f"{CSV}Mean,,,20\n".encode(), next_error="missing-design-value"),
    Case("suspected-summary-rows", f"{CSV}Mean,A,Week 4,20\n".encode(), skiprows=[1]),
    Case(
        "missing-header",
        CLEAN.to_csv(index=False, header=False).encode(),
        "`21.2` ~ A * Baseline | `1`",
    ),
    Case("suspected-missing-code", "code-999.csv", na={"y": [21.2]}),
    Case(
        "labelled-missing-level", build_sav_writer(UNKNOWN_ARM, arm={0: "A", 1: "B", 2: "unknown"})
    ),
    Case("filter-spelling-variant", MISSPELLED, where=["test=PAIN", "id!=2"]),
    Case(
        "filter-spelling-variant",
        MISSPELLED.assign(test=MISSPELLED["test"].mask(MISSPELLED["id"] > 2, "x")),
        where="test!=PAIN",
    ),
    Case("digest-mismatch", sha256="9f2c"),
    Case(
        "pattern-mismatch",
        EVENTS.assign(event=EVENTS["event"].mask(EVENTS.index == 5, "log")),
        split={"event": "{visit}_arm_{arm}"},
    ),
    Case("non-visit-columns", WIDE.assign(y_xyz=WIDE["y_w0"] + 1), wide_pattern="y_{visit}"),
    Case("non-visit-columns", WIDE.assign(y_mean=WIDE["y_w0"]), wide_pattern="y_{visit}"),
    Case("unknown-column", WIDE, "y ~ arm * visit", wide=["y_w0", "y_w4"], subject="ID"),
]
