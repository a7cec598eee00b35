"""The directories that the benchmarks read and write, and the sources of the last release."""

import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[1]
RESULTS_DIRECTORY = REPOSITORY / "benchmarks" / "results"
TEST_HELPERS_DIRECTORY = REPOSITORY / "tests" / "helpers"
REFERENCE_DATA_DIRECTORY = REPOSITORY.parent / "shared" / "data"
"""Data sets that may not be redistributed. A benchmark skips them if the directory is absent."""

RELEASE_COMMIT = "f995403"


def export_release() -> Path:
    """Return a directory that contains the package `nparld_missing` as of `RELEASE_COMMIT`."""
    directory = RESULTS_DIRECTORY / f"release-{RELEASE_COMMIT}"
    if not directory.exists():
        command = ["git", "archive", RELEASE_COMMIT, "nparld_missing"]
        content = subprocess.check_output(command, cwd=REPOSITORY)
        RESULTS_DIRECTORY.mkdir(exist_ok=True)
        temporary_directory = Path(tempfile.mkdtemp(dir=RESULTS_DIRECTORY))
        with tarfile.open(fileobj=io.BytesIO(content)) as archive:
            archive.extractall(temporary_directory, filter="data")
        temporary_directory.rename(directory)
    return directory
