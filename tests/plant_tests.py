"""Records of plant tests, simulated by scipy on a fine grid."""

import numpy as np
from scipy import signal


def respond(u, numerator, denominator, delay=0.0, step=1.0):
    """The response to a held input, from rest. The delay is a whole number of quarter steps."""
    fine = np.append(np.zeros(round(4 * delay / step)), np.repeat(u, 4))[: 4 * len(u)]
    b, a, _ = signal.cont2discrete((numerator, denominator), step / 4)
    return signal.lfilter(b[0], a, fine)[::4]


def steps(rows, *moves):
    """A signal that takes each (row, level) in turn."""
    u = np.zeros(rows)
    for row, level in moves:
        u[row:] = level
    return u


def noise(rows, deviation, seed=0, pole=0.0):
    white = np.random.default_rng(seed).normal(0, deviation * (1 - pole**2) ** 0.5, rows)
    return signal.lfilter([1], [1, -pole], white)


def closed_loop(setpoint, disturbance, gain, lag, delay, kp, ti, band=0.0):
    """A lag with a whole number of samples of delay, under a sampled PI controller.

    Its valve sticks within `band`.
    """
    position = np.zeros(len(setpoint))
    u, y, state, integral = np.zeros(len(setpoint)), np.zeros(len(setpoint)), 0.0, 0.0
    for k in range(len(setpoint)):
        y[k] = state + disturbance[k]
        integral += (setpoint[k] - y[k]) / ti
        u[k] = kp * (setpoint[k] - y[k] + integral)
        position[k] = u[k] if abs(u[k] - position[k - 1]) > band else position[k - 1]
        state += (1 - np.exp(-1 / lag)) * (gain * position[k - delay] * (k >= delay) - state)
    return u, y


def valve(u, band=0.0, short=0.0, rate=np.inf):
    """The position of a valve that sticks within a band, stops short, and has a greatest speed."""
    aim, position = 0.0, np.zeros(len(u))
    for k, demand in enumerate(u):
        aim = demand - np.sign(demand - aim) * short if abs(demand - aim) > band else aim
        position[k] = position[k - 1] + np.clip(aim - position[k - 1], -rate, rate)
    return position
