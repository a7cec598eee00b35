"""Time workloads in turns, each in its own process on one core."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from ..paths import REFERENCE_DATA_DIRECTORY, REPOSITORY, export_release
from ..simulator import TrialModel
from ..tables import Row

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Workload:
    """Python code to time. `worker.create_namespace` lists the names that it can use.

    Attributes
    ----------
    setup : str
        Runs once before `statement`, and is not timed.
    model : TrialModel, optional
        Simulates `data`.
    reference_data : str, optional
        The name of a file in `REFERENCE_DATA_DIRECTORY`, which is read as `data`.
    is_release : bool
        Run the code with the last release, and not with this checkout.
    """

    statement: str
    model: TrialModel | None = None
    setup: str = ""
    reference_data: str | None = None
    is_release: bool = False


@dataclass(frozen=True)
class Case:
    """One ratio: the median time of `workload` over that of `baseline`, in `round_count` rounds."""

    description: str
    workload: Workload
    baseline_description: str
    baseline: Workload
    round_count: int = 7


class Measurement(NamedTuple):
    """One run of a statement. `peak_bytes` is that of the whole process so far."""

    seconds: float
    peak_bytes: int


def _start_worker(workload: Workload, directory: str) -> subprocess.Popen[str]:
    paths = [export_release(), REPOSITORY] if workload.is_release else [REPOSITORY]
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1")
    environment["PYTHONPATH"] = os.pathsep.join(map(str, paths))
    request = {
        "statement": workload.statement,
        "setup": workload.setup,
        "model": workload.model and workload.model.describe(),
        "reference_data": workload.reference_data,
    }
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.speed.worker", json.dumps(request)]
    pipe = subprocess.PIPE
    return subprocess.Popen(
        command, stdin=pipe, stdout=pipe, cwd=directory, env=environment, text=True
    )


def _request_measurement(worker: subprocess.Popen[str]) -> Measurement:
    assert worker.stdin is not None and worker.stdout is not None
    print(file=worker.stdin, flush=True)
    if not (line := worker.stdout.readline()):
        raise subprocess.CalledProcessError(worker.wait(), worker.args)
    return Measurement(*json.loads(line))


def run_case(case: Case, round_count: int | None = None) -> Row:
    """Measure `case`. A first round, which includes the setup and lazy imports, is discarded."""
    row = {"case": case.description, "baseline": case.baseline_description}
    workloads = case.workload, case.baseline
    if any(item.reference_data for item in workloads) and not REFERENCE_DATA_DIRECTORY.is_dir():
        return row | {"time": f"skipped: {REFERENCE_DATA_DIRECTORY} does not exist"}
    with ExitStack() as stack:
        workers = []
        for workload in workloads:
            directory = stack.enter_context(tempfile.TemporaryDirectory())
            workers.append(stack.enter_context(_start_worker(workload, directory)))
        rounds = [
            [_request_measurement(worker) for worker in workers]
            for _ in range(1 + (round_count or case.round_count))
        ]
    seconds, baseline_seconds = (
        median(run.seconds for run in runs) for runs in zip(*rounds[1:], strict=True)
    )
    return row | {
        "time": f"{1000 * seconds:.1f} ms" if seconds < 1 else f"{seconds:.1f} s",
        "ratio": f"{seconds / baseline_seconds:.3g}",
        "peak memory": f"{rounds[-1][0].peak_bytes / 1e9:.2f} GB",
    }
