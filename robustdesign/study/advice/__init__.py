"""Which controller to use, and with what cautions.

Start at `choice`. It ranks the controllers by their `standing`, and advises none that has not been
through `commissioning`, which tries the settings in time by the `step_tests`.
"""
