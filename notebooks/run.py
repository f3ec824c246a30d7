"""Execute the notebooks into build/notebooks/, with their outputs."""

import argparse
import os
import time
from pathlib import Path

import nbclient
import nbformat

HERE = Path(__file__).resolve().parent
TARGET = HERE.parent / "build" / "notebooks"
REAL_DATA = {
    "animal_tracks": "fur_seal.csv",
    "head_direction": "head_direction.npz",
    "reaches": "mc_maze_large.npz",
}


def lacks_data(name):
    folder = os.environ.get("NUMPYRO_SING_DATA")
    return name in REAL_DATA and not (folder and Path(folder, REAL_DATA[name]).is_file())


def execute(name):
    """Run one notebook. If a cell fails, the copy holds the outputs up to it."""
    notebook = nbformat.read(HERE / f"{name}.ipynb", as_version=4)
    try:
        nbclient.NotebookClient(notebook, timeout=3600).execute()
    finally:
        nbformat.write(notebook, TARGET / f"{name}.ipynb")


def main():
    known = sorted(path.stem for path in HERE.glob("*.ipynb"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(known)}")
    names = parser.parse_args().names or known
    if unknown := sorted(set(names) - set(known)):
        parser.error(f"there is no notebook {', '.join(unknown)}; choose from {', '.join(known)}")
    TARGET.mkdir(parents=True, exist_ok=True)
    for name in names:
        if lacks_data(name):
            print(f"{name}: skipped; set NUMPYRO_SING_DATA to a folder with {REAL_DATA[name]}")
            continue
        start = time.perf_counter()
        execute(name)
        print(f"{name}: ran in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
