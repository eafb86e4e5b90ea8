"""The page, as a real browser shows it."""

import re
import shutil

import pytest
from playwright.sync_api import sync_playwright

import robustdesign as rd
from robustdesign.report.terminal import print_results

HOSTILE = "</script><script>alert(1)</script> '\"><b>%{x}</b> $\\frac{$ [/bold] ../锅炉 \x1b[2J"
SHOWN = HOSTILE.split("\x1b")[0]


@pytest.fixture(scope="module")
def hostile():
    study = rd.Study(
        {"G": "1/s", "inputs": [f"u {HOSTILE}"], "outputs": [HOSTILE]},
        {HOSTILE: {"type": "transfer", "K": 1}, "_wild": {"type": "transfer", "K": -1}},
        title=HOSTILE,
        time_unit=HOSTILE,
        uncertainty={"input": {"weight": 0.25}},
        performance={HOSTILE: {"weight": "0.5 (s+1)/s"}},
        scenarios={HOSTILE: {"duration": 10, "setpoints": {HOSTILE: {"step": 1}}}},
    )
    return rd.analyze(study)


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.skip("needs Chromium on PATH")
    with sync_playwright() as driver:
        launched = driver.chromium.launch(executable_path=path)
        yield launched
        launched.close()


@pytest.fixture
def opened(browser, tmp_path):
    """Open a report, and fail on any error, dialog or request that it causes."""
    faults, tab = [], browser.new_page()
    tab.set_default_timeout(15_000)
    tab.on("pageerror", faults.append)
    tab.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    tab.on("console", lambda message: message.type == "error" and faults.append(message.text))
    tab.on("request", lambda asked: asked.url.endswith("report.html") or faults.append(asked.url))

    def open_(results, width=1280, height=720):
        rd.write_report(results, tmp_path / "report.html")
        tab.set_viewport_size({"width": width, "height": height})
        tab.goto((tmp_path / "report.html").as_uri())
        return tab

    yield open_
    tab.close()
    assert not faults


def hover_over_the_first_curve(tab):
    point = tab.evaluate("""() => {
        const path = document.querySelector('#answer .js-line');
        const point = path.getPointAtLength(path.getTotalLength() / 8);
        const {x, y} = point.matrixTransform(path.getScreenCTM());
        return [x, y];
    }""")
    tab.mouse.move(*point)
    return tab.locator("#answer .hovertext").first.text_content()


def test_the_answer_fills_the_first_screen_and_names_stay_text(opened, hostile):
    tab = opened(hostile)
    box = tab.locator("#answer").bounding_box()
    assert box["y"] + box["height"] <= 720
    assert f"Use {SHOWN}" in tab.locator(".advice").inner_text()
    assert tab.locator("script").count() == 2 and tab.locator("details[open]").count() == 0

    text = hover_over_the_first_curve(tab)
    assert text.startswith(SHOWN)
    value, time = map(float, re.search(r"([\d.]+) at ([\d.]+)$", text).groups())
    assert value == pytest.approx(1 - 2.718281828**-time, abs=1e-3)  # T = 1/(s + 1)

    drawn = tab.locator("#answer .js-line").count()
    tab.locator("#answer .switches input").first.uncheck()
    assert tab.locator("#answer .js-line").count() == drawn - 2

    tab.get_by_role("link", name="Mu over frequency").click()
    tab.locator("#mu .js-line").first.wait_for()


def test_a_phone_needs_no_sideways_scrolling_and_print_unfolds_everything(opened, hostile):
    tab = opened(hostile, 390, 844)
    tab.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert tab.locator("details:not([open])").count() == 0
    assert tab.locator(".axes .cartesianlayer").count() == tab.locator(".axes").count() > 6
    assert tab.evaluate("document.documentElement.scrollWidth") <= 390
    tab.evaluate("dispatchEvent(new Event('afterprint'))")
    assert tab.locator("details[open]").count() == 0


def test_the_slider_runs_from_robust_to_fast(opened):
    gain = {"kp": {"min": 0.5, "max": 4}, "ti": 4}
    study = rd.Study(
        "1/((4s + 1)(0.5s + 1))",
        {"pi": {"type": "pid", "parameters": gain, "tradeoff": ["fast", "KS"]}},
        performance={"fast": {"weight": "1/s"}},
        uncertainty={"input": "0.5s/(s + 1)"},
        tuning={"pareto_points": 3, "trials": 8},
    )
    tab = opened(rd.tune(study, jobs=1))
    slider, seen = tab.locator(".front input[type=range]"), []
    for key in ("Home", "End"):
        slider.press(key)
        design = tab.locator(".design:visible")
        gain = float(re.search(r"gain\s+([\d.]+)", design.inner_text())[1])
        seen.append((gain, design.locator(".axes").first.evaluate("a => a.data.at(-2).y")))
    assert seen[0][0] < seen[1][0] and seen[0][1] != seen[1][1]


def test_names_stay_text_on_the_terminal(hostile, capsys):
    print_results(hostile, details=True)
    printed = capsys.readouterr().out
    assert SHOWN[:30] in printed and "[/bold]" in printed and "\x1b" not in printed
