"""The linear part of a model, for one output.

Start at `estimation`. It has `selection` choose the form of each `process_model`, by the least
squares of `output_error` over each run's `trace`, with a model of the `noise`.
"""
