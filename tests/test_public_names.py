"""Names load lazily, so they are listed apart for type checkers, for Python and for users."""

import ast
import re
from pathlib import Path

import aphynity_jax as ap


def test_type_checkers_see_what_python_loads():
    tree = ast.parse(Path(ap.__file__).read_text("utf-8"))
    block = next(node for node in tree.body if isinstance(node, ast.If))
    declared = {alias.asname: line.module for line in block.body for alias in line.names}
    assert declared == {name: getattr(ap, name).__module__ for name in ap.__all__}


def test_every_name_is_in_the_manual():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")
    assert sorted(re.findall(r"::: aphynity_jax\.(\w+)", page)) == sorted(ap.__all__)
    assert set(ap.__all__) <= set(re.findall(r"`(\w+)`", page))
