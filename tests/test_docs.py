"""The manual's examples run, and its links lead somewhere."""

import doctest
import importlib
import re
import shlex
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from study_samples import run_command

import robustdesign as rd

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCES = sorted((ROOT / "robustdesign").rglob("*.py"))
DOCUMENTED = [source for source in SOURCES if "    >>> " in source.read_text("utf-8")]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@each_page
def test_examples(page, tmp_path, monkeypatch):
    """Blocks run in order: a whole study is saved as study.toml, and `$ ` lines are commands."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    namespace = {"__name__": "example"}
    for language, text in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if language == "python":
            exec(compile(text, str(page), "exec"), namespace)
        elif language == "toml" and {"plant", "controllers"} <= tomllib.loads(text).keys():
            Path("study.toml").write_text(text, encoding="utf-8")
            rd.load_study("study.toml")
        elif language == "console":
            for command in re.findall(r"^\$ robustdesign (.*)", text, re.M):
                assert run_command(*shlex.split(command, comments=True)) == 0, command
    plt.close("all")


@each_page
def test_links(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("source", DOCUMENTED, ids=lambda path: path.stem)
def test_docstring_examples(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = ".".join(source.relative_to(ROOT).with_suffix("").parts)
    outcome = doctest.testmod(importlib.import_module(name))
    assert outcome.attempted and not outcome.failed
