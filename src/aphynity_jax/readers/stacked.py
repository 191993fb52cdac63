"""From `t`, `x` (trajectory, time, grid..., observed), `u` and `t_u` to named variables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aphynity_jax.errors import AphynityError
from aphynity_jax.readers.names import plain
from aphynity_jax.readers.options import Options, Wanted
from aphynity_jax.readers.selection import Headers
from aphynity_jax.readers.table import Variable, Variables, warn

INPUT_CLOCK = "t_u"


def is_stacked(variables: Variables, wanted: Wanted, options: Options) -> bool:
    """Whether `x` holds all the states, rather than being one of them or a grid's coordinate."""
    if (x := variables.arrays.get("x")) is None:
        return False
    present = set(map(plain, variables.arrays))
    all_named = present.issuperset(map(plain, wanted.observed))
    asked = [options.header(name) for name in wanted.names if name in options.columns]
    if isinstance(x.values, list):
        return not asked and not all_named
    fits = len(x.shape) > 2 and x.shape[-1] == len(wanted.observed)
    if asked:
        return fits and not any(plain(one.split(",")[0].split(":")[0]) in present for one in asked)
    if tuple(wanted.observed) == ("x",):
        all_named = bool(x.dimensions)
    return fits or (len(x.shape) > 1 and not all_named)


def unstacked(variables: Variables, wanted: Wanted, options: Options) -> tuple[Variables, Options]:
    """Views of the same memory, and the options by which to read them."""
    if options.columns.keys() & wanted.names or options.trajectory is not None:
        warn(
            f"{variables.label}: --column and --trajectory are not used, because 'x' is read as "
            f"(trajectory, time, grid..., state), with {', '.join(wanted.observed)} in that order."
        )
    given = variables.arrays
    headers = Headers(variables.label, list(given), variables.caveat)
    axes = given["x"].dimensions[2:-1]
    arrays = {axis: given[axis] for axis in axes if axis in given}

    def add(source: str, names: Sequence[str], clock: str = "time") -> None:
        if source not in given:
            raise headers.missing(source, f"Add {', '.join(names)} under that name.")
        values = given[source].values
        # The first axis tells runs apart, unless it is missing or all runs share the one entry.
        if not isinstance(values, list):
            # With one row for each run, (trajectory, time) looks like (time, 1).
            one_row = clock == "time" and given["x"].shape[1:-1][:1] == (1,)
            flat = values.ndim == 1 or (
                values.ndim == 2 and (source == "x" or values.shape[1] == len(names) > one_row)
            )
            values = [values] if flat else list(np.atleast_1d(values))
        runs = [run[:, None] if run.ndim == 1 else run for run in values]
        if {run.shape[-1:] for run in runs} != {(len(names),)}:
            raise AphynityError(
                f"{variables.label}: {source!r} has the shape {given[source].shape}, but must be "
                f"(trajectory, time, grid..., {len(names)}), with {', '.join(names)} along the "
                "last axis."
            )
        grid = [*axes, *"123"][: runs[0].ndim - 2]
        for i, name in enumerate(names):
            own = [run[..., i] for run in runs]
            if len(own) == 1 and source != "x":
                arrays[name] = Variable(own[0], (clock, *grid), given[source].unit)
            else:
                arrays[name] = Variable(own, ("run", clock, *grid), given[source].unit)

    add("x", wanted.observed)
    time = next((headers.names[i] for i in headers.find_time(options)), None)
    if time is not None:
        add(time, [time])
    elif not options.dt:
        raise headers.missing("t", "Add the times, or give the time step with --dt.")
    for _, name in wanted.companions.values():
        if options.header(name) in given:
            add(options.header(name), [name])
    if INPUT_CLOCK in given:
        add(INPUT_CLOCK, [INPUT_CLOCK], INPUT_CLOCK)
    if wanted.driving:
        add("u", wanted.driving, INPUT_CLOCK if INPUT_CLOCK in given else "time")
    options = replace(options, time=time, columns={}, trajectory=None)
    return replace(variables, arrays=arrays), options
