"""The public interface. A line may be added here, or grow optional arguments, but never change."""

import inspect

import pytest
import typer

import robustdesign as rd
from robustdesign import cli

SIGNATURES = {
    "Real": "size=1",
    "Complex": "size=1",
    "Full": "rows, cols=None",
    "mu": "M, blocks, solver='fast', lower=True, *, jobs=None, start=None",
    "mu_peak": "sys, blocks, *, band=(0.0, inf), tolerance=0.001, solver='fast', jobs=None, "
    "gap=None",
    "robgain": "study, gain, *, blocks=None, controller=None, performance=None, parameters=None",
    "benchmark": "cases=(), *, solvers=None, extra_solvers=None, sizes=(4, 8, 12), seed=0, "
    "seconds=0.5, timeout=30.0, progress=None",
    "Study": "plant, controllers=None, *, uncertainty=None, performance=None, "
    "interconnection=None, frequency=None, "
    "plants=None, scenarios=None, actuators=None, control_system=None, tuning=None, "
    "title=None, description=None, time_unit=None, warnings=None, **tables",
    "load_study": "source",
    "analyze": "study, *, solver='fast', jobs=None, parameters=None, sample_time=None",
    "tune": "study, *, solver='fast', jobs=None, seed=0, trials=None, time_limit=None, "
    "journal=None, storage=None, scheduler=None, progress=None",
    "synthesize": "sys, blocks, measurements, controls, order=None, *, plants=None, "
    "max_pole=None, stable=False, integral=False, seed=0, jobs=None, solver='fast', trials=None, "
    "time_limit=None",
    "fit": "data=None, *, inputs, outputs, time=None, sample_time=None, time_unit=None, "
    "before=None, start=None, end=None, floor=10.0, sheet=None, setpoints=(), "
    "disturbances=(), measured=(), mode=None",
    "load_fit": "path",
    "load_results": "path",
    "write_report": "results, path",
    "export": "results, folder",
}
ATTRIBUTES = {
    "MuBounds": "upper lower d_rows d_cols g delta failed matrix blocks solver gap verify plot",
    "MuPeak": "upper lower omega certified delta matrix notes blocks sweep plot",
    "Study": "plant controllers",
    "Fit": "gain rms elements runs loads diagnoses warnings notes study to_study plot save",
    "Results": "controllers parameters save plot",
}
ERRORS = {
    "RobustDesignError": Exception,
    "InputError": ValueError,
    "InputTypeError": TypeError,
    "SolverError": RuntimeError,
}
COMMANDS = {
    "fit": "files --inputs --outputs --time --sample-time --out --time-unit --before --start "
    "--end --floor --sheet --setpoints --disturbances --measured --mode",
    "new": "file --from",
    "list": "",
    "analyze": "study --out --solver --jobs --details",
    "tune": "study --out --solver --jobs --seed --trials --time-limit --storage --scheduler "
    "--details",
    "export": "study --out --sample-time --solver --jobs --details",
    "mu": "file --blocks --variable --out --solver --jobs",
    "benchmark": "study --out --solver --size --seed",
}


def test_names():
    assert set(rd.__all__) == {*SIGNATURES, *ATTRIBUTES, *ERRORS}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    parameters = inspect.signature(getattr(rd, name)).parameters.values()
    plain = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(plain) == f"({SIGNATURES[name]})"


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes(name):
    kind = getattr(rd, name)
    assert set(ATTRIBUTES[name].split()) <= {*dir(kind), *kind.__annotations__}


@pytest.mark.parametrize("name", ERRORS)
def test_errors(name):
    assert {rd.RobustDesignError, ERRORS[name]} <= set(getattr(rd, name).__mro__)


def test_commands():
    commands = typer.main.get_command(cli.app).commands
    found = {name: " ".join(p.opts[0] for p in c.params) for name, c in commands.items()}
    assert found == COMMANDS
