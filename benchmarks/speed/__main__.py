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

from benchmarks.correction.cases import CASES
from benchmarks.speed.volatility import has_tmb

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "benchmarks" / "speed.md"
CHAINS = [(*shape, dim) for dim in (1, 2, 3) for shape in ((30, 1024), (1, 131072))]
CHAINS += [(30, 1024, dim) for dim in (5, 10, 20)]
POSTERIORS = [
    ("volatility, 1,000 points", "volatility", 1000),
    ("weekly SIR", "weekly", 12),
    ("60 subjects with counts", "subjects", 60),
]
REPEATS, LONG = 3, 50  # a case of more seconds than that is not repeated


def case(*arguments):
    name, *rest = arguments
    command = [sys.executable, "-m", "benchmarks.speed.cases", name, *map(json.dumps, rest)]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def median(*arguments, seeded=False):
    """The median time of several processes, and the first one's note.

    If ``seeded``, each has other data.
    """
    found = []
    while len(found) < REPEATS and not (found and found[0][0] > LONG):
        found.append(case(*arguments, *[len(found)] * seeded))
    return sorted(found)[len(found) // 2][0], found[0][1]


def line(*cells):
    print(text := "| " + " | ".join(map(str, cells)) + " |", flush=True)
    return text


def duration(seconds):
    return f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def compared(work, peer, ours, theirs):
    return line(
        work,
        "; ".join(filter(None, [duration(ours[0]), ours[1]])),
        "; ".join(filter(None, [f"{peer}: {duration(theirs[0])}", theirs[1]])),
        f"{ours[0] / theirs[0]:.2g}",
    )


def posteriors():
    for label, *task in POSTERIORS:
        nuts = median("nuts_posterior", *task, seeded=True)
        for work, warm in (("first fit", False), ("the same `SING` on new data", True)):
            ours = median("sing_posterior", *task, warm, seeded=True)
            yield compared(f"{label}, {work}", "NUTS", ours, nuts)


def long_posterior():
    ours = median("sing_posterior", "volatility", 20_000, False, seeded=True)
    nuts = median("nuts_posterior", "volatility", 20_000, seeded=True)
    yield compared("volatility, 20,000 points, first fit", "NUTS", ours, nuts)


def growth():
    for task, size, unit in (("volatility", 1000, "points"), ("subjects", 60, "subjects")):
        large, small = (case("sing_growth", task, own) for own in (10 * size, size))
        large, small = ((seconds, f"{peak:.2f} GiB") for seconds, peak in (large, small))
        yield compared(f"a compiled posterior, {10 * size:,} {unit}", f"{size:,}", large, small)


def maxima():
    for size in (1000, 20_000) if has_tmb() else ():
        tmb = case("tmb_maximum", size, REPEATS)
        for note, particles in (("", None), (", `num_particles=0`", 0)):
            ours = case("sing_maximum", size, particles, REPEATS)
            yield compared(f"maximum likelihood, {size:,} points{note}", "TMB", ours, tmb)


def filters():
    for name in CASES:
        work = f"log-likelihood, {name.replace('_', ' ')}"
        yield compared(work, "bootstrap", *case("both_filters", name))


def place_cells():
    yield compared("place cells", "SVI", median("sing_place_cells"), median("svi_place_cells"))


def linear():
    times = median("sing_first_fit"), median("dynamax", True)
    yield compared("linear task, first fit", "dynamax", *times)
    times = case("sing_update"), case("dynamax", False)
    yield compared("linear task, one jitted `update`", "dynamax", *times)


def dynestyx():
    for counts in (False, True) if importlib.util.find_spec("dynestyx") else ():
        times = median("sing_smoother", counts), median("dynestyx_smoother", counts)
        yield compared(f"smoothing 1,000 {'counts' if counts else 'readings'}", "dynestyx", *times)


def chains():
    for (trials, size, dim), times in zip(CHAINS, case("chains", CHAINS), strict=True):
        work = f"chain moments, {trials} × {size:,}, D = {dim}"
        yield compared(work, "`dpbsv`", *((seconds, "") for seconds in times))


def scaling():
    for trials, size in [(1, 10**4), (1, 10**5), (1, 10**6), (10, 10**3), (100, 10**3)]:
        second, found = case("scaling", trials, size)
        memory = f"{found['peak']:.2f} GiB"
        compiling = f"{found['compiling']:.1f} s"
        fit = found["steps"], found["status"]
        yield line(f"{trials} × {size:,}", *fit, compiling, duration(second), memory)


PARTS = [
    posteriors,
    long_posterior,
    growth,
    maxima,
    filters,
    place_cells,
    linear,
    dynestyx,
    chains,
    scaling,
]
PEERS = "| Work | SING | Peer | Ratio |\n" + "|---" * 4 + "|"
SIZES = "| Trials × points | Steps | Status | Compiling | Second fit | Peak memory |\n"
SIZES += "|---" * 6 + "|"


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
