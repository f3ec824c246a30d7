"""Measure SING and its peers, one at a time, and rewrite this Python's tables in the manual."""

import argparse
import importlib.util
import json
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import jax

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "benchmarks" / "speed.md"
OLD = jax.__version_info__ < (0, 11)
CHAINS = [(*shape, dim) for dim in (1, 2, 3) for shape in ((30, 1024), (1, 131072))]
CHAINS += [(30, 1024, 5), (30, 1024, 10)]


def case(*arguments):
    name, *rest = arguments
    command = [sys.executable, "-m", "benchmarks.speed.cases", name, *map(json.dumps, rest)]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def line(*cells):
    print(text := "| " + " | ".join(map(str, cells)) + " |", flush=True)
    return text


def duration(seconds):
    return f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def compared(work, peer, ours, theirs, target=None):
    ratio, cut = ours[0] / theirs[0], "stopped" in theirs[1]
    verdict = "met" if ratio <= (target or 0) else "not shown" if cut else "**missed**"
    goal = "" if target is None else f"{target:.2g}, {verdict}"
    return line(
        work,
        "; ".join(filter(None, [duration(ours[0]), ours[1]])),
        "; ".join(filter(None, [f"{peer}: {'> ' * cut}{duration(theirs[0])}", theirs[1]])),
        f"{'< ' * cut}{ratio:.2g}",
        goal,
    )


def chains():
    for (trials, size, dim), times in zip(CHAINS, case("chains", CHAINS), strict=True):
        ours, lapack = ((seconds, "") for seconds in times)
        work = f"chain moments, {trials} × {size:,}, D = {dim}"
        yield compared(work, "`dpbsv`", ours, lapack, 4 if OLD or dim > 3 else 1.5)


def linear():
    times = case("sing_update"), case("dynamax", False)
    yield compared("linear task, one jitted `update`", "dynamax", *times, 1 if OLD else 0.5)
    times = case("sing_first_fit"), case("dynamax", True)
    yield compared("linear task, first fit", "dynamax", *times, 3)


def place_cells():
    times = case("sing_place_cells"), case("svi_place_cells")
    yield compared("place cells to RMSE < 0.25", "SVI", *times, 0.2)


def posteriors():
    budget = float(os.environ.get("NUTS_SECONDS", "inf"))
    if not os.environ.get("NUMPYRO_SING_DATA"):
        yield line(
            "pound/dollar, lynx and hare", "not run: NUMPYRO_SING_DATA is not set", *[""] * 3
        )
    for name, work, factor in [
        ("pound_dollar", "pound/dollar posterior", 3),
        ("lynx_hare", "lynx and hare posterior", 3),
        ("volatility", "volatility posterior, 20,000 points", 20),
    ][0 if os.environ.get("NUMPYRO_SING_DATA") else 2 :]:
        ours = case("sing_posterior", name)
        theirs = case("nuts_posterior", name, min(max(90.0, 1.02 * factor * ours[0]), budget))
        yield compared(work, "NUTS", ours, theirs, 1 / factor)


def dynestyx():
    for counts in (False, True) if importlib.util.find_spec("dynestyx") else ():
        times = case("sing_smoother", counts), case("dynestyx_smoother", counts)
        yield compared(f"smoothing 1,000 {'counts' if counts else 'readings'}", "dynestyx", *times)


def scaling():
    for trials, size in [(1, 10**4), (1, 10**5), (1, 10**6), (10, 10**3), (100, 10**3)]:
        second, found = case("scaling", trials, size)
        memory = f"{found['peak']:.2f} GiB"
        compiling = f"{found['compiling']:.1f} s"
        yield line(f"{trials} × {size:,}", found["steps"], compiling, duration(second), memory)


PARTS = [chains, linear, place_cells, posteriors, dynestyx, scaling]
PEERS = "| Work | SING | Peer | Ratio | Target |\n" + "|---" * 5 + "|"
SIZES = "| Trials × points | Steps | Compiling | Second fit | Peak memory |\n" + "|---" * 5 + "|"


def hardware():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{os.cpu_count()} cores of {found[1] if found else platform.processor()}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in PARTS])
    only = parser.parse_args().only
    if only:  # a part is printed, and the manual left alone
        for part in (part for part in PARTS if part.__name__ in only):
            list(part())
        return
    rows = [row for part in PARTS[:-1] for row in part()]
    title = f"## JAX {jax.__version_info__[0]}.{jax.__version_info__[1]}\n"
    setting = f"Python {platform.python_version()}, JAX {jax.__version__}, {hardware()}."
    section = "\n".join([title, setting, "", PEERS, *rows, "", SIZES, *scaling(), "", ""])
    sections = re.split(r"(?m)^(?=## )", PAGE.read_text("utf-8"))
    place = next((i for i, old in enumerate(sections) if old.startswith(title)), None)
    if place is None:
        sections.insert(1, section)
    else:
        sections[place] = section
    PAGE.write_text("".join(sections), "utf-8")


if __name__ == "__main__":
    main()
