"""From the record of a plant test to a model, its uncertainty, and a study that tunes.

Start at `api.fit`, which follows these steps:

- `records` turns files, data frames and arrays into clean runs, and `loads` groups them;
- `output_fit` fits each output: it looks for `feedback`, has `linear` choose and fit the elements,
  finds the flaws of the `valves`, and bounds the `uncertainty`;
- `identification` says which elements are known, and `loops` which loops they allow;
- `diagnosis` puts the findings into words;
- `assembly` gathers it all as `results`, and `study_text` writes the study.
"""

from robustdesign.fitting.api import fit
from robustdesign.fitting.results import Fit, load_fit

__all__ = ["Fit", "fit", "load_fit"]
