"""From the record of a plant test to a model, its uncertainty, and a study that tunes.

Start at `api.fit`, which follows these steps:

- `records` turns files, data frames and arrays into clean runs;
- `selection` chooses the form of each `process_model`, by the least squares of `output_error`;
- `uncertainty` bounds the error that the record leaves, and covers it with a weight;
- `diagnosis` says what the test leaves unknown, and what test would tell;
- `results` holds it all, and `study_text` writes the study.
"""

from robustdesign.fitting.api import fit
from robustdesign.fitting.results import Fit, load_fit

__all__ = ["Fit", "fit", "load_fit"]
