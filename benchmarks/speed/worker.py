"""The process of one workload. For each line of its input, it prints one `Measurement` as JSON."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import nparld_missing

from ..paths import REFERENCE_DATA_DIRECTORY
from ..simulator import TrialModel

_BYTES_PER_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def run_python(code: str) -> None:
    """Run `code` in a new interpreter, to include the time of imports."""
    subprocess.run([sys.executable, "-c", code], check=True)


def create_namespace(request: Mapping[str, Any]) -> dict[str, Any]:
    """Return the globals of a workload. With a model, `fit()` analyses `data` by its design."""
    rng = np.random.default_rng(0)
    namespace = {"nm": nparld_missing, "np": np, "pd": pd, "rng": rng, "run_python": run_python}
    if request["reference_data"]:
        namespace["data"] = pd.read_csv(REFERENCE_DATA_DIRECTORY / request["reference_data"])
    if request["model"]:
        model = TrialModel(**request["model"])
        data = pd.DataFrame(model.draw_table(rng))

        def fit(test: str = "rank_rm", **options: Any) -> Any:
            keywords = model.design_options | options
            return getattr(nparld_missing, test)(model.formula, data, rng=0, **keywords)

        namespace |= {"model": model, "data": data, "fit": fit}
    return namespace


def serve_measurements(request: Mapping[str, Any]) -> None:
    namespace, statement = create_namespace(request), compile(request["statement"], "", "exec")
    exec(request["setup"], namespace)
    for _ in sys.stdin:
        start = time.perf_counter()
        exec(statement, namespace)
        seconds = time.perf_counter() - start
        peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _BYTES_PER_RSS_UNIT
        print(json.dumps([seconds, peak_bytes]), flush=True)


if __name__ == "__main__":
    serve_measurements(json.loads(sys.argv[1]))
