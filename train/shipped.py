"""The recipe for the shipped models that a config describes in full:
`python train/shipped.py NAME DATA_FOLDER`.

It runs `jdenoise train` on `configs/NAME.toml` and installs the result as `jdenoise/weights/NAME.npz`.
docs/models.md says which data each model takes. Run it again to resume. The others have their own recipes.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WEIGHTS = ROOT / "jdenoise" / "weights"
WITH_OWN_RECIPE = {"best-grey", "best-colour", "fast-grey", "fast-colour", "volume"}
# Without these, glibc hands XLA's temporaries back to the system after every step, and faults them in again.
KEEP_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_ARENA_MAX": "1", "MALLOC_TRIM_THRESHOLD_": "4000000000"}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "name", choices=sorted({path.stem for path in WEIGHTS.glob("*.npz")} - WITH_OWN_RECIPE)
    )
    parser.add_argument("data", type=Path)
    arguments = parser.parse_args()
    config, run = ROOT / "configs" / f"{arguments.name}.toml", ROOT / "runs" / arguments.name
    command = [sys.executable, "-m", "jdenoise", "train", config, "--out", run, "--data", arguments.data]
    if code := subprocess.run(command, env=KEEP_MEMORY | os.environ).returncode:
        sys.exit(code)
    shutil.copyfile(run / "model.npz", WEIGHTS / f"{arguments.name}.npz")
