"""What ``robustdesign benchmark`` writes."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from robustdesign.benchmarking import Benchmark
from robustdesign.common.files import write_atomically


def save_benchmark(result: Benchmark, folder: Path) -> list[Path]:
    """Write the measurements as JSON and as a plot, and return both paths."""
    cases = {measurement.case for measurement in result.measurements}
    canvas = Figure(figsize=(8, 1.8 + 0.3 * len(cases)), layout="constrained")
    result.plot(canvas.add_subplot())
    image = io.BytesIO()
    canvas.savefig(image, format="png", dpi=130)
    paths = [folder / "benchmark.json", folder / "benchmark.png"]
    write_atomically(paths[0], result.to_json() + "\n")
    write_atomically(paths[1], image.getvalue())
    return paths
