"""Running R, from the PATH, on NumPy arrays."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

_PRELUDE = """
read <- function(name) unname(as.matrix(read.csv(paste0(name, ".in"), FALSE, na.strings = "nan")))
keep <- function(...) for (name in names(list(...)))
  write.table(list(...)[[name]], paste0(name, ".out"), sep = ",", na = "nan",
              row.names = FALSE, col.names = FALSE)
"""


def run_r(script, **arrays):
    """The script gets its inputs by `read(name)`, and returns matrices by `keep(name = ...)`."""
    if not shutil.which("Rscript"):
        raise SystemExit("this needs Rscript on the PATH, with the package that the script loads")
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            np.savetxt(Path(folder, f"{name}.in"), np.atleast_2d(array), delimiter=",")
        Path(folder, "script.R").write_text(_PRELUDE + script)
        subprocess.run(["Rscript", "script.R"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return {
            path.stem: np.loadtxt(path, delimiter=",", ndmin=2)
            for path in Path(folder).glob("*.out")
        }
