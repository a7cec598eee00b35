"""An arm and a visit in one column, and values that Prism has starred."""

from remedy_case import CLEAN, Case

EVENTS = "y ~ redcap_event_name | record_id"
LABELS = CLEAN.assign(**{"Event Name": CLEAN["visit"] + " (Arm 1: " + CLEAN["arm"] + ")"})
LABELS["Event Name"] = LABELS["Event Name"].str.replace("1: B", "2: B")
COMMAS = CLEAN.assign(y=CLEAN["y"].map("{:.2f}".format, na_action="ignore").str.replace(".", ","))
COMMAS.loc[[0, 4], "y"] += "*"

CASES = [
    Case("compound-factor", "redcap-events.csv", EVENTS),
    Case("unknown-level", "redcap-events.csv", EVENTS, baseline="Baseline", assume="mar"),
    Case(
        "no-groups", LABELS.drop(columns=["arm", "visit"]), "y ~ `Event Name` | id", reference="A"
    ),
    Case("near-duplicate-values", CLEAN.assign(arm=CLEAN["arm"].mask(CLEAN.index == 0, "a "))),
    Case("starred-values", "starred-values.csv"),
    Case("starred-values", COMMAS.to_csv(sep=";", index=False).encode()),
]
