import numpy as np

from robustdesign.report.html.charts import Line, time_panel

TIME = np.linspace(0, 10, 5001)


def test_one_spike_does_not_set_the_scale_and_is_named():
    settling = 1 - np.exp(-TIME)
    assert time_panel("u", "t", [Line("a", TIME, settling)]).y_range is None
    panel = time_panel("u", "t", [Line("a", TIME, settling + 500 * (TIME == 2))])
    assert panel.y_range[0] <= 0 and 1 < panel.y_range[1] < 3 and "500.9" in panel.caption


def test_rounding_noise_is_drawn_flat():
    panel = time_panel("y", "t", [Line("a", TIME, 1e-12 * np.sin(TIME))], noise=1e-7)
    assert np.ptp(panel.y_range) > 1


def test_thinning_keeps_the_extremes_and_the_ends():
    signal = np.random.default_rng(0).normal(size=len(TIME))
    data = Line("a", TIME, signal).data()
    assert len(data["x"]) < len(TIME) / 2 and (data["x"][0], data["x"][-1]) == (0, 10)
    assert np.allclose([min(data["y"]), max(data["y"])], [signal.min(), signal.max()], 1e-5)
