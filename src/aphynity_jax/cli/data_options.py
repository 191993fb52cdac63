"""The flags that say how a data file is read, shared by every command that reads one."""

import argparse
from typing import Any

from aphynity_jax.errors import AphynityError

# The flags that have the names of their keyword arguments in `read_data`.
_PLAIN = (
    "time",
    "dt",
    "trajectory",
    "sheet",
    "separator",
    "decimal",
    "encoding",
    "time_format",
    "time_axis",
    "time_zone",
    "missing",
    "values",
    "group",
)


def add_data_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading data",
        "A HEADER may be a column's number, counted from 1, or a list such as x1,x2 for runs that "
        "stand side by side.",
    )
    add = group.add_argument
    add("--time", metavar="HEADER", help="the time column (default: found by its usual names)")
    add("--dt", type=float, metavar="STEP", help="the time step, in place of a time column")
    add("--trajectory", metavar="HEADER", help="the column that labels the runs")
    add(
        "--column",
        action="append",
        metavar="NAME=HEADER",
        help="the column of a state or an input; may be repeated",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook, by name or number")
    add("--separator", metavar="CHARACTER", help="what stands between cells; also tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the encoding of a text file, such as cp1251")
    add("--time-format", metavar="FORMAT", help="how stamps are written, such as %%d/%%m/%%Y")
    add("--time-axis", type=int, metavar="N", help="which axis of a field is time, counted from 1")
    add("--time-zone", metavar="ZONE", help="the zone of local stamps, such as Europe/Berlin")
    add(
        "--missing",
        action="append",
        metavar="VALUE",
        help="a number or a word that stands for no value, as in --missing=-9999; may be repeated",
    )
    add("--values", metavar="HEADER", help="the column of values in a tidy table")
    add("--group", metavar="NAME", help="the group of an HDF5 or NetCDF file, or a MATLAB struct")


def read_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `read_data` that were given, as values fit for JSON."""
    options = {name: value for name in _PLAIN if (value := getattr(args, name)) is not None}
    for pair in args.column or ():
        name, _, header = (part.strip() for part in pair.partition("="))
        if not name or not header:
            raise AphynityError(f"--column takes NAME=HEADER, as in angle=theta, not {pair!r}.")
        if name in options.setdefault("columns", {}):
            raise AphynityError(
                f"--column names {name!r} twice. For runs side by side, list their headers "
                f"once: --column {name}=FIRST,SECOND."
            )
        options["columns"][name] = header
    return options
