"""The figures of a loop with real parameters, uncertain dead times among them.

`models` describes the loop to the branch and bound of `peak.boxes`, and `figures` turns its
answers into results. Start at `figures`.
"""

from robustdesign.analysis.parameters.figures import BoxFigure, has_real_blocks

__all__ = ["BoxFigure", "has_real_blocks"]
