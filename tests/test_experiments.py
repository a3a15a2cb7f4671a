"""Each experiment runs at a small size."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "experiments"
SCRIPTS = [path for path in sorted(FOLDER.glob("*.py")) if "__main__" in path.read_text("utf-8")]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_it_runs_and_reports(script, tmp_path):
    settings = dict(os.environ)
    # These two cover the solver and the loop as users compile them, with full optimisation.
    if script.stem in ("benchmark", "stress"):
        del settings["XLA_FLAGS"]
    subprocess.run([sys.executable, script, "--quick", "--out", tmp_path], env=settings, check=True)
    assert json.loads((tmp_path / f"{script.stem}.json").read_text())
