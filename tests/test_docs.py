"""The tutorials, the manual's Python and the docstrings' examples run as they are written."""

import contextlib
import doctest
import inspect
import io
import re
import runpy
import shlex
import shutil
import sys
import types
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import aphynity_jax as ap
from aphynity_jax.cli.main import _COMMANDS, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- ([^\n]*) -->\s*)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
HYBRID, API = "tutorials/hybrid.py", ROOT / "docs/api.md"
LONG_PAGES = (
    "describing-an-experiment",
    "doses-and-populations",
    "fields",
    "missing-law",
    "your-own-model",
)
NUMBER = re.compile(r"(?<![\w*])-?\d+\.?\d*")


def blocks(text):
    """Each is preceded by empty lines, so that a traceback gives the page's line."""
    matches = (m for m in BLOCK.finditer(text) if m[2] == "python")
    matches = (m for m in matches if m[1] in (None, f"after {HYBRID}"))
    return ["\n" * text.count("\n", 0, match.start(3)) + match[3] for match in matches]


def marked(comment):
    return [m[3] for p in PAGES for m in BLOCK.finditer(p.read_text("utf-8")) if m[1] == comment]


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """Runs a script once, and gives its names, with what it printed as `printed`."""
    folder = tmp_path_factory.mktemp("tutorials")
    shutil.copytree(ROOT / "tutorials", folder / "tutorials")

    @cache
    def run(script):
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
            names = runpy.run_path(script)
        return names | {"printed": printed.getvalue(), "folder": folder}

    return run


@pytest.fixture(scope="module")
def page_names(tutorial, tmp_path_factory):
    """Runs a page once, in an empty folder."""

    @cache
    def run(page):
        text, module = page.read_text("utf-8"), types.ModuleType("page")
        if f"<!-- after {HYBRID} -->" in text:
            vars(module).update(tutorial(HYBRID), __name__="page")
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(tmp_path_factory.mktemp("page"))
            patch.setitem(sys.modules, "page", module)
            for block in blocks(text):
                exec(compile(block, str(page), "exec"), vars(module))
        return vars(module)

    return run


def assert_the_manual_shows(script, printed):
    assert set(marked(script)) == {(ROOT / script).read_text("utf-8")}
    assert marked(f"printed by {script}")
    for shown in marked(f"printed by {script}"):
        assert NUMBER.sub("0", shown).split() == NUMBER.sub("0", printed).split()
        numbers = [list(map(float, NUMBER.findall(text))) for text in (shown, printed)]
        np.testing.assert_allclose(*numbers, rtol=0.02, atol=0.015)


@pytest.mark.filterwarnings("ignore::aphynity_jax.AphynityWarning")
@pytest.mark.slow
def test_the_first_tutorial_is_short_and_finds_the_truth(tutorial):
    names = tutorial(script := "tutorials/first_fit.py")
    table, (run,) = names["explanation"].table(), names["data"]
    assert table["value"].to_dict() == pytest.approx({"k": 0.2, "c**2 in d(c)/dt": -0.3}, rel=0.02)
    assert table.loc["k", "low"] < 0.2 < table.loc["k", "high"]
    # The file holds the equation's exact solution, with a noise of 0.005.
    noise = run.x[:, 0] - 1 / (1.75 * np.exp(0.2 * run.t) - 1.5)
    assert np.sqrt(np.mean(noise**2)) == pytest.approx(0.005, rel=0.2)
    assert len((ROOT / script).read_text("utf-8").splitlines()) < 15
    assert_the_manual_shows(script, names["printed"])


@pytest.mark.slow
def test_the_hybrid_tutorial_finds_the_truth(tutorial):
    names = tutorial(HYBRID)
    table = names["explanation"].table()
    truth = {"stiffness": 4, "mass": 2, "v*abs(v) in d(v)/dt": -0.5}
    assert table["value"].to_dict() == pytest.approx(truth, rel=0.003)
    assert ((table["high"] - table["low"]) / abs(table["value"])).between(1e-4, 0.01).all()
    assert (names["folder"] / "spring.png").read_bytes().startswith(b"\x89PNG")
    assert_the_manual_shows(HYBRID, names["printed"])


@pytest.mark.slow
def test_the_completed_equations_are_the_true_ones_and_everything_has_a_short_form(tutorial):
    names = tutorial(HYBRID)
    rate = names["explanation"].sympy(values=True)["v"].subs({"x": 0.3, "v": -1.2, "force": 2})
    assert float(rate) == pytest.approx((2 - 4 * 0.3) / 2 + 0.5 * 1.2**2, rel=0.003)
    shown = {"physics": "stiffness", "data": "x (m)", "result": "mass", "explanation": "v*abs(v)"}
    for name, word in shown.items():
        for text in (repr(names[name]), names[name]._repr_html_()):
            assert word in text and len(text) < 1000


def test_the_tutorials_data_are_the_examples_with_units(tmp_path):
    main(["example", str(tmp_path)])
    files = (ROOT / "tutorials/spring.csv", tmp_path / "data.csv")
    np.testing.assert_allclose(
        *(np.loadtxt(f, delimiter=",", skiprows=1) for f in files), atol=2e-4
    )


@pytest.mark.slow
def test_the_hybrids_plan_misses_by_under_a_tenth_of_the_physics_alone(tutorial, monkeypatch):
    first, script = tutorial(HYBRID), "tutorials/control.py"
    # It makes the hybrid tutorial's fit, by the same lines, so the tests make that only once.
    lines = (ROOT / HYBRID).read_text("utf-8").splitlines()
    fitting = {line for line in lines if line.startswith(("    return", "physics", "data", "res"))}
    assert len(fitting & set((ROOT / script).read_text("utf-8").splitlines())) == 4
    monkeypatch.setattr(ap, "fit", lambda *_: first["result"])
    names = tutorial(script)
    assert names["misses"]["hybrid"] < names["misses"]["physics alone"] / 10
    assert_the_manual_shows(script, names["printed"])


@pytest.mark.filterwarnings("ignore::aphynity_jax.AphynityWarning")
@pytest.mark.slow
def test_the_right_model_is_ranked_first(tutorial):
    names = tutorial(script := "tutorials/compare_models.py")
    assert names["ranking"]["verdict"].to_dict() == {"quadratic": "best", "linear": "worse"}
    assert_the_manual_shows(script, names["printed"])


def test_only_marked_blocks_are_left_out():
    text = (
        "```python\na\n```\n<!-- not run -->\n```python\nb\n```\n```sh\nc\n```\n```python\nd\n```"
    )
    assert blocks(text) == ["\na\n", "\n" * 11 + "d\n"]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.stem in LONG_PAGES), id=page.name)
        for page in PAGES
        if blocks(page.read_text("utf-8"))
    ],
)
def test_a_page_runs_in_an_empty_folder(page, page_names):
    page_names(page)


def shell_commands():
    """The words of each line. Brackets mark what is optional, and a job script sets variables."""
    pages = (page.read_text("utf-8") for page in (*PAGES, ROOT / "CONTRIBUTING.md"))
    text = "".join(m[3] for page in pages for m in BLOCK.finditer(page) if m[2] == "sh")
    text = re.sub(r"\$\w+", "1", re.sub(r" \[(--.*)\]", r" \1", text.replace("\\\n", " ")))
    for line in text.splitlines():
        words = shlex.split(line, comments=True)
        if "bash" in words and "-c" in words:
            words = shlex.split(words[words.index("-c") + 1])
        while words and re.match(r"\w+=", words[0]):
            del words[0]
        if words:
            yield Path(words[0]).name, words[1:]


def test_the_shell_commands_parse_or_name_what_exists(monkeypatch):
    for name in _COMMANDS:
        monkeypatch.setattr(import_module(f"aphynity_jax.cli.{name}"), "run", lambda _: None)
    targets = re.findall(r"^([a-z-]+):", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    commands = list(shell_commands())
    assert {"aphynity", "make", "python"} <= {program for program, _ in commands}
    for program, words in commands:
        if program == "aphynity":
            assert main(words) == 0, words
        elif program == "make":
            assert {word for word in words if "=" not in word} <= set(targets), words
        elif program == "python" and words[0] == "-m":
            stem = ROOT.joinpath(*words[1].split("."))
            assert stem.with_suffix(".py").exists() or (stem / "__main__.py").exists(), words
        elif program == "python":
            assert (ROOT / words[0]).exists(), words


def docstrings(name):
    """Its own, and then those of its public members."""
    value = getattr(ap, name)
    yield name, inspect.cleandoc(value.__doc__ or "")
    for member, one in inspect.getmembers(value) if inspect.isclass(value) else ():
        function = getattr(one, "fget", getattr(one, "func", one))
        ours = str(getattr(function, "__module__", "")).startswith("aphynity_jax")
        if ours and not member.startswith("_") and inspect.isroutine(function):
            yield f"{name}.{member}", function.__doc__ or ""


@pytest.mark.filterwarnings("ignore::aphynity_jax.AphynityWarning")
@pytest.mark.parametrize("name", ap.__all__)
def test_a_public_name_has_a_summary_and_examples_that_run(name, page_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = dict(docstrings(name))
    assert re.match(r"\S[^\n]*\.\n\n", texts[name]) and "\nExample:\n    >>> " in texts[name]
    runner = doctest.DocTestRunner(verbose=False)
    for place, text in texts.items():
        test = doctest.DocTestParser().get_doctest(text, page_names(API), place, None, 0)
        assert not runner.run(test).failed


@pytest.mark.slow
def test_the_rolling_forecast_is_as_the_manual_shows(tutorial):
    names = tutorial(script := "tutorials/rolling_forecast.py")
    assert names["result"].params == pytest.approx({"Ro": 12, "Ri": 2, "Cw": 4, "Ci": 1}, rel=0.1)
    assert_the_manual_shows(script, names["printed"])


@pytest.mark.slow
def test_the_petab_tutorial_is_as_the_manual_shows(tutorial):
    assert_the_manual_shows(script := "tutorials/read_petab.py", tutorial(script)["printed"])
