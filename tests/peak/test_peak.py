"""The peak over frequency, against published cases and far denser grids."""

import control
import numpy as np
import pytest
from peak.awkward_systems import awkward_system

from robustdesign import Complex, Full, InputError, Real, mu, mu_peak
from robustdesign.peak.unproved import searched_peak
from robustdesign.systems.frequencies import search_grid

s = control.tf("s")


def test_the_dampers_peak_stands_at_one_frequency():
    peak = mu_peak(-s / (s**2 + s + 1), [Real(1)])
    assert (peak.lower, peak.omega) == pytest.approx((1, 1))
    assert peak.certified and 1 <= peak.upper <= 1.001


def test_the_spinning_satellite_peaks_at_zero():
    """Skogestad and Postlethwaite (2005), chapter 8."""
    plant = control.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
    peak = mu_peak(control.feedback(plant, np.eye(2)), [Complex(1)] * 2)
    assert peak.upper == pytest.approx(np.sqrt(101), rel=1e-3) and peak.omega == 0


def test_a_peak_at_infinity_and_a_band_without_it():
    assert mu_peak((3 * s + 1) / (s + 1), [Full(1)]).omega == np.inf
    within = mu_peak((3 * s + 1) / (s + 1), [Full(1)], band=(0, 2))
    assert (within.upper, within.omega) == pytest.approx((np.sqrt(37 / 5), 2), rel=1e-3)


@pytest.mark.parametrize("solver", ["fast", "lmi"])
def test_a_resonance_that_no_grid_would_hit(solver):
    damping = 1e-7
    system = 1 / (s + 1) + 3 * 2 * damping * 37**2 / (s**2 + 2 * damping * 37 * s + 37**2)
    peak = mu_peak(system, [Complex(1)], solver=solver)
    assert peak.certified and peak.lower == pytest.approx(3.027, rel=1e-3)


def test_an_integrator_that_the_loop_cancels():
    weighted = control.ss((s / 2 + 0.05) / s) * control.ss(s / (s + 0.7))
    peak = mu_peak(weighted, [Full(1)])
    assert peak.certified and peak.upper == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("system", [1 / (s - 1), 1 / s, 1 / (s**2 + 1), control.tf(1, [1, -2], 1)])
def test_a_system_that_is_not_stable_is_refused(system):
    with pytest.raises(InputError, match="stab"):
        mu_peak(system, [Full(1)])


@pytest.mark.parametrize("seed", range(40))
def test_no_frequency_exceeds_the_proved_peak(seed):
    case = awkward_system(seed)
    peak = mu_peak(control.ss(*case.matrices, case.dt), case.blocks, jobs=1)
    on_grid = mu(case.response(case.grid(200)), case.blocks, jobs=1)
    assert peak.certified
    assert on_grid.lower.max() <= peak.upper * (1 + 1e-6)
    if not any(isinstance(block, Real) for block in case.blocks):
        assert peak.lower >= 0.98 * on_grid.lower.max()
    if peak.lower:
        assert np.abs(np.linalg.eigvals(peak.matrix @ peak.delta) - 1).min() < 1e-4


@pytest.mark.parametrize("seed", [8, 44, 91, 152, 258])
def test_a_real_spike_is_proved_within_the_tolerance(seed):
    """Beside such a spike the optimal G grows without limit."""
    case = awkward_system(seed)
    peak = mu_peak(control.ss(*case.matrices, case.dt), case.blocks, jobs=1)
    assert peak.certified and peak.upper <= 1.001 * peak.lower


def test_an_integrator_that_only_nearly_cancels_is_not_proved():
    weighted = control.ss((s / 2 + 0.05) / s) * control.ss((s + 1e-10) / (s + 0.7))
    peak = mu_peak(weighted, [Full(1)])
    assert not peak.certified and "nearly cancel" in peak.notes[0]


def test_the_search_alone_finds_the_highest_crest_of_a_ripple():
    def response(omega):
        x = 1j * omega
        return (x / (x**2 + 3 * x + 400) / (1 - 0.9 * np.exp(-7 * x)))[None, None]

    peak = searched_peak(
        response, [Complex(1)], search_grid(np.roots([1, 3, 400]), (0, np.inf), 6 * 7)
    )
    dense = np.abs(response(np.linspace(15, 25, 10**6))).max()
    assert not peak.certified and peak.upper == pytest.approx(dense, rel=1e-3)


def test_repr_and_plot():
    peak = mu_peak(1 / (s**2 + 0.2 * s + 1), [Full(1)])
    assert "5.025" in repr(peak) and "proved" in repr(peak)
    assert peak.plot().lines[0].get_ydata().max() == pytest.approx(peak.upper, rel=1e-2)
