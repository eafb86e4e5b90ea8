"""An independent simulator: tiny fixed steps, exact holds, and delays as whole numbers of steps."""

import numpy as np


def first_order_loop(gains, lags, delays, kp, ti, setpoints, duration, h, **actuator):
    """Return IAE and total variation of PI loops on a matrix of delayed first-order lags.

    The keywords are `low`, `high`, `rate` and `tracking`. The error is of first
    order in `h`.
    """
    low, high = actuator.get("low", -np.inf), actuator.get("high", np.inf)
    reach, tracking = actuator.get("rate", np.inf) * h, actuator.get("tracking", np.inf)
    count, late = round(duration / h), np.rint(delays / h).astype(int)
    decay, columns = np.exp(-h / lags), np.arange(len(kp))
    states, integral = np.zeros_like(gains), np.zeros(len(kp))
    inputs, errors = np.zeros((count + late.max() + 1, len(kp))), np.zeros((count, len(kp)))
    for k in range(count):
        errors[k] = error = setpoints - states.sum(axis=1)
        command, before = kp * error + integral, inputs[k - 1]
        limited = np.minimum(np.maximum(command, low), high)
        inputs[k] = np.minimum(np.maximum(limited, before - reach), before + reach)
        integral = integral + h * (kp / ti * error + (inputs[k] - command) / tracking)
        states = decay * states + (1 - decay) * gains * inputs[k - late, columns]
    moves = np.diff(inputs[:count], axis=0, prepend=0)
    return np.concatenate([h * np.abs(errors).sum(axis=0), np.abs(moves).sum(axis=0)])


def valve_with_play(pole, delay, kp, ti, load, duration, h, backlash=0.0, stiction=0.0):
    """Return the output of exp(-delay s)/(s + pole) under a PI, after a load step at its input."""
    count, late = round(duration / h), round(delay / h)
    flow, output = np.zeros(count + late), np.zeros(count + 1)
    position = integral = 0.0
    for k in range(count):
        integral -= h * output[k] / ti
        gap = kp * (integral - output[k]) - position
        if abs(gap) > backlash / 2 + stiction:
            position += gap - np.sign(gap) * backlash / 2
        flow[k + late] = position + load
        output[k + 1] = output[k] + h * (flow[k] - pole * output[k])
    return output


def extrapolated(*arguments, h, **actuator):
    """Remove the first-order error by Richardson's rule."""
    coarse, fine = (first_order_loop(*arguments, step, **actuator) for step in (h, h / 2))
    return 2 * fine - coarse
