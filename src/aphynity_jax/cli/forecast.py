"""Forecast from a run, with a row for each row of DATA.

The first rows of each run in DATA set the state. After them only times and inputs are used, so the
cells of the states may be empty. With --ahead K, a filter forecasts each row, with its band, from
the measurements up to K rows before it. The run's model.py is Python, and is run: one from
someone else needs --trust.
"""

import argparse
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aphynity_jax.cli.data_options import add_data_options, read_options
from aphynity_jax.cli.runtime import set_up_jax
from aphynity_jax.errors import AphynityError, AphynityWarning

if TYPE_CHECKING:
    from aphynity_jax.data.trajectories import Trajectories
    from aphynity_jax.inference.forecast import Forecast
    from aphynity_jax.model.physics import Physics

_MOST_READINGS = 16


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN", type=Path, help="a folder that `aphynity fit` wrote")
    add("data", metavar="DATA", nargs="+", type=Path, help="the first states, times and inputs")
    add("--out", metavar="FILE", type=Path, required=True, help="a .csv, or an .npz as for a grid")
    add("--warmup", type=int, default=1, metavar="N", help="rows that set the state (default: 1)")
    add(
        "--ahead",
        type=int,
        metavar="K",
        help="forecast each row from the measurements K rows before",
    )
    add("--bands", action="store_true", help="add where 95 %% of measurements are expected")
    add("--plot", metavar="FILE", type=Path, help="a .png, .svg or .pdf of the forecast")
    add("--model", metavar="MODEL.py", type=Path, help="in place of the run's own model.py")
    add("--trust", action="store_true", help="run a model.py that you did not write here")
    add_data_options(parser)


def run(args: argparse.Namespace) -> None:
    from aphynity_jax.cli.model_file import citing, load_run
    from aphynity_jax.cli.outputs import check_not_an_input, check_plot
    from aphynity_jax.runs.forecast_files import check_output, write_forecasts
    from aphynity_jax.runs.model_source import MODEL

    set_up_jax()
    check_not_an_input("--out", args.out, (*args.data, args.model), [args.run])
    check_plot(args.plot)
    with citing(args.model or args.run / MODEL):
        result = load_run(args.run, args.model, args.trust)
        check_output(args.out, result._data.grid_shape if result._data else ())
        data = _read(args.data, result.physics, result._origin.reading, read_options(args))
        forecasts: Sequence[Forecast]
        if args.ahead is None:
            forecasts = result.predict(data, args.warmup, bands=args.bands)
        elif args.plot or args.warmup != 1:
            raise AphynityError(
                "--ahead uses every measurement, and draws nothing. Drop --warmup and --plot."
            )
        else:
            forecasts = result.filter(data, args.ahead)
        if args.plot:
            result.plot(data, args.warmup, out=args.plot)
    write_forecasts(args.out, result.physics, data, forecasts, args.data[0].stem)
    print(f"Wrote {sum(map(len, data))} rows to {args.out}")


def _read(
    paths: list[Path], physics: "Physics", stored: Mapping[str, Any], given: Mapping[str, Any]
) -> "Trajectories":
    """With the flags, and as many of the fit's reading options as suit this file."""
    from aphynity_jax.readers.read import read_data

    path = ", ".join(map(str, paths))
    clock = {"time", "dt"}
    replaced = set(given) - {"columns"} | (clock if clock & set(given) else set())
    stored = {name: value for name, value in stored.items() if name not in replaced}
    refusals = []
    for kept in islice(_subsets(stored), _MOST_READINGS):
        columns = {**kept.get("columns", {}), **given.get("columns", {})}
        try:
            data = read_data(paths, physics, **{**kept, **given, "columns": columns})
        except AphynityError as refusal:
            refusals.append(refusal)
            continue
        if kept:
            print(f"Read {path} with the fit's {_flags(kept)}")
        if dropped := {name: value for name, value in stored.items() if name not in kept}:
            message = f"{path} was read without the fit's {_flags(dropped)}, since: {refusals[0]}"
            warnings.warn(message, AphynityWarning, stacklevel=2)
        return data
    note = f" (It was read with the fit's {_flags(stored)}.)" if stored else ""
    raise AphynityError(f"{refusals[0]}{note}")


def _subsets(options: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The largest first."""
    for size in range(len(options), -1, -1):
        yield from map(dict, combinations(options.items(), size))


def _flags(options: Mapping[str, Any]) -> str:
    flags = []
    for key, value in sorted(options.items(), key=lambda item: isinstance(item[1], Mapping)):
        if isinstance(value, Mapping):
            flags += [f"--{key.removesuffix('s')} {name}={one}" for name, one in value.items()]
        elif isinstance(value, list | tuple):
            flags += [f"--{key.replace('_', '-')}={one}" for one in value]
        else:
            flags.append(f"--{key.replace('_', '-')}" + ("" if value is True else f" {value}"))
    return " ".join(flags)
