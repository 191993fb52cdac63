"""One unit for each quantity, whichever file it comes from."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pint

from aphynity_jax.errors import AphynityError
from aphynity_jax.readers.names import is_time_unit
from aphynity_jax.readers.options import Options, Wanted, limit_key, sd_key
from aphynity_jax.readers.runs import Origin, Record

# As headers and NetCDF spell them, and as pint does.
_SPELLINGS = {
    r"(?:[°º]|deg(?:rees?)?)[ _]?([CF])\b": r"deg\1",
    r"(?<=[A-Za-z])(-?\d)\b": r"**\1",
    r"\bOhm": "ohm",
}


@cache
def conversion(unit: str, target: str) -> tuple[float, float] | None:
    """The factor and the offset that take a number to the target unit; None if there are none."""
    if unit == target:
        return 1.0, 0.0
    try:
        zero, one = (_registry().Quantity(value, _parsed(unit)) for value in (0, 1))
        goal = _registry().Quantity(1, _parsed(target))
        # pint takes a radian for 1, and so 1 rad/s for 1 Hz.
        if one.to_base_units().units != goal.to_base_units().units:
            return None
        return float((one - zero).m_as((goal - goal).units)), float(zero.m_as(goal.units))
    # pint's parser raises errors of every type.
    except Exception:
        return None


def converted(values: np.ndarray, origin: Origin, target: Origin, shift: bool = True) -> np.ndarray:
    """In the target's unit, if both have one. A difference takes no `shift`, as from °C to K."""
    if not (origin.unit and target.unit):
        return values
    if (found := conversion(origin.unit, target.unit)) is None:
        raise AphynityError(
            f"{origin.place} is in {origin.unit!r}, which cannot be converted to the "
            f"{target.unit!r} of {target.place}. Correct the units, or convert the values."
        )
    return values if found == (1, 0) else values * found[0] + found[1] * shift


def in_common_units(
    sources: Sequence[list[Record]], wanted: Wanted, options: Options
) -> tuple[Iterator[list[Record]], dict[str, str]]:
    """Each source's records in the units that were asked for, or else in the first that occur."""
    targets = {name: Origin(f"--unit {name}", str(unit)) for name, unit in options.units.items()}
    for record in (record for source in sources for record in source):
        for name, origin in record.origins.items():
            target = targets.setdefault(name, origin) if origin.unit else origin
            # Whoever wrote hours in one file hardly means the model to run in seconds, or back.
            unasked = origin.implied != target.implied and name not in options.units
            if unasked and conversion(origin.unit, target.unit) != (1, 0):
                raise AphynityError(
                    f"{origin.place} is in {origin.unit!r} and {target.place} in {target.unit!r}, "
                    "since stamps count seconds. Name the model's unit, as in --unit time=h."
                )

    def in_targets(record: Record) -> Record:
        values = dict(record.values)
        for name in targets.keys() & values.keys() & set(wanted.names):
            origin = record.origins[name]
            values[name] = converted(values[name], origin, targets[name])
            for key in (sd_key(name), limit_key(name, -1), limit_key(name, 1)):
                if own := record.origins.get(key):
                    unit = own if own.unit else origin
                    values[key] = converted(values[key], unit, targets[name], key != sd_key(name))
        t = record.t
        if "time" in record.origins and "time" in targets:
            t = converted(t, record.origins["time"], targets["time"])
        return replace(record, t=t, values=values, dated=record.dated and t is record.t)

    stated = (name for name in ("time", *wanted.names) if name in targets)
    units = {name: targets[name].unit for name in stated if not targets[name].implied}
    return (list(map(in_targets, source)) if targets else source for source in sources), units


@cache
def _registry() -> pint.UnitRegistry:
    # In floats, a factor that goes by way of base units may come out as 60.00000000000001.
    return pint.UnitRegistry(non_int_type=Fraction)


def _parsed(unit: str) -> pint.Unit:
    unit = unit.lower() if is_time_unit(unit) else unit
    for spelling, known in _SPELLINGS.items():
        unit = re.sub(spelling, known, unit)
    return _registry().parse_units(unit)
