"""From simulated bump tests to tuned loops, judged on the true plants.

    python benchmarks/fitting.py loops               # 200 tests with a sound valve
    python benchmarks/fitting.py flaws               # 7 tests of each family of `plant_trials`
    python benchmarks/fitting.py rows                # time and memory against a record's length
    SEEDS=20:40 FAMILIES=play,sweep python benchmarks/fitting.py flaws   # a slice

No plant is of a fitted form: each has three or more lags. The study that `fit` writes is tuned as
it stands, less its scenarios. The loop on the true plant is then judged by code that shares nothing
with the package.
"""

import os
import re
import sys
import tempfile
import time
import tracemalloc
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from plant_trials import FAMILIES, KINDS, Plant, Trial, random_plant
from scipy import signal
from targets import Row, run_parts

import robustdesign as rd

TESTS = ("step", "up and down", "doublet", "binary")
LOW_NOISE = 0.01
UNSAFE = 2.5  # A peak of S.
FINE = 4  # The plant is simulated this many times as often as it is sampled.


def random_test(
    rng: np.random.Generator, plant: Plant, test: str, noise: float
) -> dict[str, np.ndarray]:
    """Return a record. `noise` is its standard deviation, as a share of the output's range."""
    lag = plant.delay + sum(abs(lag) for lag in plant.lags if lag != np.inf)
    holds = {"step": [1], "up and down": [1, 0], "doublet": [1, -1, 0]}.get(test)
    duration = lag * rng.uniform(3.5, 6) * (len(holds) if holds else 3) / 0.88
    rows = int(rng.integers(400, 1500))
    step = duration / rows / FINE
    plant.delay = round(plant.delay / step) * step
    levels = holds or (-1.0) ** np.arange(9)
    starts = np.arange(len(levels)) if holds else np.cumsum([0, *rng.uniform(0.3, 1.7, 8)])
    starts = 0.12 + 0.88 * starts / (starts[-1] + 1)
    u = 5 * np.append(0, levels)[np.searchsorted(starts, np.arange(rows) / rows, "right")]
    system = signal.StateSpace(*signal.tf2ss(*plant.polynomials()))
    fine = np.append(np.zeros(round(plant.delay / step)), np.repeat(u, FINE))[: rows * FINE]
    y = signal.lsim(system, fine, step * np.arange(len(fine)), interp=False)[1][::FINE]
    size, pole = np.ptp(y), np.exp(-1 / rng.uniform(2, 20))
    coloured = signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=rows + 100))
    y = y + size * noise * (0.87 * coloured[100:] + 0.5 * rng.normal(size=rows))
    y = y + size * rng.uniform(-1, 1) * (0.02 + 2 * noise) * np.linspace(0, 1, rows)
    quantum = size * noise * rng.uniform(0.5, 2)
    times = FINE * step * np.arange(rows)
    return {"time": times, "u": 50 + u, "y": quantum * np.round(y / quantum) + 20}


def judge(plant: Plant, kp: float, ti: float) -> tuple[bool, float]:
    """Return whether the PI loop is stable, by the argument principle, and its peak of S."""
    above, below = plant.polynomials()
    slowest = max(abs(lag) for lag in plant.lags if lag != np.inf) + plant.delay + ti
    s = 1j * np.geomspace(1e-5 / slowest, 1e3 / min(map(abs, plant.lags)), 200_000)
    open_loop = ti * s * np.polyval(below, s)
    closed = open_loop + kp * (ti * s + 1) * np.polyval(above, s) * np.exp(-plant.delay * s)
    turn = np.unwrap(np.angle(closed))
    unstable_roots = round(len(below) / 2 - (turn[-1] - turn[0]) / np.pi)
    return unstable_roots == 0, float(np.abs(open_loop / closed).max())


def tuned_without_scenarios(found: rd.Fit, folder: Path) -> rd.Results:
    """Tune the study of a fit."""
    (folder / "study.toml").write_text(re.split(r"\[scenarios", found.study)[0], "utf-8")
    return rd.tune(folder / "study.toml", jobs=1)


def trial(seed: int, folder: Path) -> dict[str, float]:
    """Simulate, fit, tune and judge one test."""
    rng = np.random.default_rng(seed)
    plant, test = random_plant(rng, KINDS[seed % len(KINDS)]), TESTS[seed % len(TESTS)]
    noise = 10 ** rng.uniform(np.log10(0.002), np.log10(0.05))
    record = random_test(rng, plant, test, noise)
    began = time.process_time()
    found = rd.fit(record, inputs="u", outputs="y")
    fitted = time.process_time()
    tuned = tuned_without_scenarios(found, folder)["pi"]
    kp, ti = tuned.parameters["kp"], tuned.parameters["ti"]
    stable, peak = judge(plant, kp, ti)
    row = {
        "noise": noise,
        "stable": stable,
        "proved": bool(tuned.admissible and tuned.robustly_stable and tuned.rs.certified),
        "peak": peak if stable else np.inf,
        "ratio": kp / ti / np.divide(*plant.simc()),
        "fit": fitted - began,
        "tune": time.process_time() - fitted,
    }
    cells = "  ".join(f"{key} {value:.3g}" for key, value in row.items())
    print(f"{seed:3} {plant.kind:14} {test:11} {cells}", flush=True)
    return row


def loops() -> Iterator[Row]:
    """Check the tuned loops."""
    seeds = range(*map(int, os.environ.get("SEEDS", "0:200").split(":")))
    with tempfile.TemporaryDirectory() as folder:
        rows = [trial(seed, Path(folder)) for seed in seeds]
    found = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    quiet = found["ratio"][found["noise"] < LOW_NOISE]
    print(f"\nproved robustly stable on their sets: {found['proved'].sum()} of {len(rows)}")
    print(f"peak of S: median {np.median(found['peak']):.2f}, largest {found['peak'].max():.2f}")
    print(f"integral gain over SIMC's: median {np.median(quiet):.2f} on {len(quiet)} quiet records")
    print(f"median CPU: fit {np.median(found['fit']):.1f} s, tune {np.median(found['tune']):.1f} s")
    yield Row("share of loops that are stable", found["stable"].mean(), 1)
    yield Row("share with a peak of S below 2", (found["peak"] < 2).mean(), 0.95)
    yield Row("least integral gain over SIMC's, on quiet records", quiet.min(), 0.7)


def flawed_trial(test: Trial, folder: Path) -> dict[str, Any]:
    """Fit and tune one test, and judge the advice on each plant that the loop will meet."""
    began = time.process_time()
    found = rd.fit(test.record, inputs="u", outputs="y", **test.options)
    row: dict[str, Any] = {"fit": time.process_time() - began}
    sizes = {each.kind: each.size for each in found.diagnoses if each.kind != "misfit"}
    row["named"] = all(sizes.keys() & kinds for kinds in test.flaws)
    row["false"] = bool(sizes.keys() - set().union(*test.flaws, test.allowed))
    if test.size and test.size[0] in sizes:
        row["size"] = abs(sizes[test.size[0]] / test.size[1] - 1)
    results = tuned_without_scenarios(found, folder) if found.study else None
    row["advised"] = bool(results and results.advice.controller)
    if results and row["advised"]:
        kp, ti = (results["pi"].parameters[name] for name in ("kp", "ti"))
        verdicts = [judge(plant, kp, ti) for plant in test.plants]
        row["peak"] = max(peak if stable else np.inf for stable, peak in verdicts)
        row["ratio"] = max(kp / ti / np.divide(*plant.simc()) for plant in test.plants)
    return row | {"kinds": "+".join(sizes)}


def flaws() -> Iterator[Row]:
    """Check the diagnoses and the advice on tests with the flaws of real ones."""
    seeds = range(*map(int, os.environ.get("SEEDS", "100:107").split(":")))
    total: Counter[str] = Counter()
    lines = ["family        tests  named  false  advised  unsafe  peak of S  of SIMC  size off by"]
    for name in os.environ.get("FAMILIES", ",".join(FAMILIES)).split(","):
        rows = []
        for seed in seeds:
            rng = np.random.default_rng([seed, *name.encode()])
            test = FAMILIES[name](rng, random_plant(rng, KINDS[seed % len(KINDS)]))
            with tempfile.TemporaryDirectory() as folder:
                rows.append(flawed_trial(test, Path(folder)))
            cells = (f"{k} {v if isinstance(v, str) else f'{v:.3g}'}" for k, v in rows[-1].items())
            print(f"{name} {seed:3} {test.plants[0].kind:14} {'  '.join(cells)}", flush=True)
        peaks, ratios, sizes = ([r[k] for r in rows if k in r] for k in ("peak", "ratio", "size"))
        counts = {key: sum(row[key] for row in rows) for key in ("named", "false", "advised")}
        counts = {"tests": len(rows), **counts, "unsafe": sum(peak > UNSAFE for peak in peaks)}
        total.update(counts)
        lines.append(
            f"{name:12}{''.join(f'{count:7}' for count in counts.values())}"
            f"{max(peaks, default=np.nan):12.2f}{np.median(ratios or np.nan):9.2f}"
            + f"{np.median(sizes or 0):12.0%}"
            * bool(sizes)
        )
    print("", *lines, sep="\n")
    yield Row("tests with unsafe advice", total["unsafe"], most=0)
    yield Row("share whose flaws are all named", total["named"] / total["tests"], 0.9)
    yield Row("share with a false diagnosis", total["false"] / total["tests"], most=0.03)
    yield Row("share that get settings", total["advised"] / total["tests"], 0.9)


def growth() -> Iterator[Row]:
    """Check that time and memory grow no faster than the record: date stamps and a noisy input."""
    import pandas as pd

    rng, costs = np.random.default_rng(0), []
    for rows in (100_000, 1_000_000):
        u = np.repeat(rng.choice([45, 50, 55], 20), rows // 20) + rng.normal(0, 0.05, rows)
        pole = np.exp(-200 / rows)
        y = signal.lfilter([0, 2 * (1 - pole)], [1, -pole], np.roll(u - u[0], rows // 1000))
        stamps = pd.date_range("2024-01-31", periods=rows, freq="s")
        frame = pd.DataFrame({"time": stamps, "u": u, "y": y + rng.normal(0, 0.2, rows)})
        with tempfile.TemporaryDirectory() as folder:
            frame.round({"u": 2, "y": 2}).to_csv(path := Path(folder, "long.csv"), index=False)
            began = time.process_time()
            gain = rd.fit(path, inputs="u", outputs="y").gain["y"]["u"]
            seconds = time.process_time() - began
            tracemalloc.start()  # Tracing slows it down, so it gets a run of its own.
            rd.fit(path, inputs="u", outputs="y")
            costs.append((seconds, tracemalloc.get_traced_memory()[1] / 2**20))
            tracemalloc.stop()
        print(f"{rows:,} rows: {seconds:.1f} s, {costs[-1][1]:.0f} MB, gain {gain:.4f} (true: 2)")
    for name, ratio in zip(("time", "memory"), np.divide(*costs[::-1]), strict=True):
        yield Row(f"{name} for ten times the rows", ratio, most=12)


if __name__ == "__main__":
    sys.exit(run_parts({"loops": loops, "flaws": flaws, "rows": growth}, __doc__.splitlines()[0]))
