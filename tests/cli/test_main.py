import dataclasses
import os
import subprocess
import sys
import warnings

import diffrax
import pytest

import aphynity_jax as ap
from aphynity_jax.cli.main import Parser, guard, main
from aphynity_jax.cli.settings_options import add_settings_options, settings_from

HELP = """
import sys
sys.modules.update(dict.fromkeys(["jax", "pandas", "matplotlib"]))
from aphynity_jax.cli.main import _COMMANDS, main
for command in ([], *([name] for name in _COMMANDS)):
    try:
        main([*command, "--help"])
    except SystemExit as stop:
        assert stop.code == 0
"""
CACHE = """
import os, jax
from aphynity_jax.cli.runtime import use_compilation_cache
for folder in ("file/cache", "cache", "other"):
    os.environ["APHYNITY_CACHE"] = folder
    use_compilation_cache()
    print(jax.config.jax_compilation_cache_dir)
"""


def parse(*flags):
    parser = Parser()
    add_settings_options(parser)
    return parser.parse_args(flags)


def test_help_needs_no_jax():
    text = subprocess.check_output([sys.executable, "-c", HELP], text=True)
    helps = {part.split()[0]: " ".join(part.split()) for part in text.split("usage: aphynity")[1:]}
    assert "Python, and is run" in helps["fit"] and "Python, and is run" in helps["forecast"]


def test_the_cache_skips_an_unwritable_folder_and_keeps_a_chosen_one(tmp_path):
    (tmp_path / "file").touch()
    env = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    text = subprocess.check_output([sys.executable, "-c", CACHE], cwd=tmp_path, env=env, text=True)
    assert text.split() == ["None", "cache/compiled", "cache/compiled"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "name a command"),
        ("train", "invalid choice"),
        ("fit model.py data.csv", "--out"),
        ("fit model.py data.csv --out run --step 3", "--step 3. See `aphynity fit --help`"),
        ("fit model.py data.csv --out run --steps many", "invalid int"),
    ],
)
def test_a_bad_flag_is_one_message(capsys, line, message):
    assert main(line.split()) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error


def test_a_warning_is_one_plain_line(capsys):
    assert guard(lambda: warnings.warn("Doubtful.", ap.AphynityWarning, stacklevel=1)) == 0
    assert capsys.readouterr().err == "warning: Doubtful.\n"


def test_every_setting_has_a_flag():
    names = {
        field.name for kind in (ap.Settings, ap.Objective) for field in dataclasses.fields(kind)
    }
    assert set(vars(parse())) == names - {"objective"}


def test_flags_change_only_what_they_name():
    base = ap.Settings(steps=7, starts=2, objective=ap.Objective(norm="none"))
    assert settings_from(parse(), base) == base
    flags = parse("--starts=3", "--no-polish", "--solver=kvaerno5", "--fixed-multiplier")
    found = settings_from(flags, base)
    assert (found.steps, found.starts, found.polish) == (7, 3, False)
    assert found.objective == ap.Objective(norm="none", fixed_multiplier=True)
    assert isinstance(found.solver, diffrax.Kvaerno5)
    with pytest.raises(ap.AphynityError, match="Did you mean 'Tsit5'"):
        settings_from(parse("--solver=Tsit"))
