"""What the user says about a source, and what the model asks of it."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Protocol
from zoneinfo import ZoneInfo

from aphynity_jax.errors import AphynityError, unknown_name

Missing = float | str | Sequence[float | str]

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}


class Channels(Protocol):
    """The part of a `Physics` that every reading needs. `Wanted` lists what else it may use."""

    @property
    def states(self) -> Sequence[str]: ...
    @property
    def observed(self) -> Sequence[str]: ...
    @property
    def inputs(self) -> Sequence[str]: ...


@dataclass(frozen=True)
class Wanted:
    """What is to be found in a source.

    Attributes:
        impulses: From a state to the name of the impulses that it gets.
        sd: From an observed name to the name of its standard deviations.
        limits: From an observed name and a side, -1 or 1, to its limit or the name of those.
        spacing: That of the model's grid, if it has one.
        per_run: Whether each run has parameters of its own.
        partial: Whether other sources of the same run may hold some of the names.
    """

    states: Sequence[str] = ()
    observed: Sequence[str] = ()
    inputs: Sequence[str] = ()
    impulses: Mapping[str, str] = field(default_factory=dict)
    sd: Mapping[str, str] = field(default_factory=dict)
    limits: Mapping[tuple[str, int], float | str] = field(default_factory=dict)
    spacing: float | tuple[float, ...] | None = None
    per_run: bool = False
    partial: bool = False

    @classmethod
    def by(cls, physics: Channels) -> "Wanted":
        return cls(
            physics.states,
            physics.observed,
            physics.inputs,
            {state: given[0] for state, given in getattr(physics, "impulses", {}).items()},
            getattr(physics, "sd_columns", {}),
            getattr(physics, "limit_columns", {}),
            getattr(getattr(physics, "grid", None), "spacing", None),
            any(getattr(one, "per_run", False) for one in getattr(physics, "params", {}).values()),
        )

    @cached_property
    def doses(self) -> tuple[str, ...]:
        """The names of the impulses."""
        return tuple(dict.fromkeys(self.impulses.values()))

    @cached_property
    def driving(self) -> tuple[str, ...]:
        """The inputs, and then the other impulses."""
        return tuple(dict.fromkeys((*self.inputs, *self.doses)))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return (*self.observed, *self.driving)

    @cached_property
    def askable(self) -> tuple[str, ...]:
        """The names, and then the `companions`, which a source need not have."""
        return tuple(
            dict.fromkeys((*self.names, *(column for _, column in self.companions.values())))
        )

    @cached_property
    def companions(self) -> dict[str, tuple[str, str]]:
        """The columns that describe measurements, by their keys: whose each is, and its name."""
        found = {sd_key(name): (name, column) for name, column in self.sd.items()}
        limits = ((key, one) for key, one in self.limits.items() if isinstance(one, str))
        return found | {limit_key(*key): (key[0], column) for key, column in limits}

    def only(self, observed: Sequence[str], inputs: Sequence[str] = ()) -> "Wanted":
        sd = {name: column for name, column in self.sd.items() if name in observed}
        return replace(
            self,
            observed=observed,
            inputs=inputs,
            impulses={},
            sd=sd,
            limits={key: one for key, one in self.limits.items() if key[0] in observed},
        )


def sd_key(name: str) -> str:
    """What an observed name's standard deviations go by, since several may share one column."""
    return f"the standard deviation of {name}"


def limit_key(name: str, side: int) -> str:
    return f"the {'lower' if side < 0 else 'upper'} limit of {name}"


def side_key(name: str) -> str:
    """What the flags go by that say which of a name's values are beyond a limit."""
    return f"the side of {name}"


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read_data`, which documents them."""

    time: str | int | None = None
    dt: float | None = None
    trajectory: str | int | None = None
    columns: Mapping[str, str | int] = field(default_factory=dict)
    sheet: str | int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_format: str | None = None
    time_axis: int | None = None
    time_zone: str | None = None
    missing: Missing = ()
    values: str | int | None = None
    group: str | None = None
    join: bool = False
    units: Mapping[str, str] = field(default_factory=dict)

    def check(self) -> "Options":
        for name in ("separator", "encoding", "time_format", "time_zone", "group"):
            if not isinstance(getattr(self, name), str | None):
                raise AphynityError(f"{name} must be text, not {getattr(self, name)!r}.")
        if self.dt is not None and not (isinstance(self.dt, Real) and 0 < self.dt < math.inf):
            raise AphynityError(f"--dt must be a positive number, not {self.dt!r}.")
        if self.dt is not None and self.time is not None:
            raise AphynityError("--time and --dt both set the clock. Give only one of them.")
        if not isinstance(self.columns, Mapping):
            raise AphynityError("columns must map names to headers, as in {'angle': 'theta'}.")
        if not isinstance(self.units, Mapping):
            raise AphynityError("units must map names to units, as in {'time': 'h'}.")
        if self.decimal not in (None, ".", ","):
            raise AphynityError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise AphynityError(
                f"--separator must be one character or one of {', '.join(SEPARATORS)}, "
                f"not {self.separator!r}."
            )
        if self.time_axis is not None and not (
            isinstance(self.time_axis, Integral) and self.time_axis >= 1
        ):
            raise AphynityError(f"--time-axis counts from 1, so it cannot be {self.time_axis!r}.")
        if not all(isinstance(mark, str | Real) for mark in self.marks):
            raise AphynityError(f"--missing takes numbers or words, not {self.missing!r}.")
        try:
            "".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, ValueError):
            raise AphynityError(
                f"Unknown --encoding {self.encoding!r}. Give a name such as utf-8 or cp1251."
            ) from None
        try:
            if self.time_zone is not None:
                ZoneInfo(self.time_zone)
        except (KeyError, ValueError, OSError):
            raise AphynityError(
                f"Unknown --time-zone {self.time_zone!r}. Give a name such as Europe/Berlin or UTC."
            ) from None
        return self

    def check_names(self, wanted: Wanted) -> None:
        """Refuse an entry that the model would never read."""
        for name in self.columns:
            if name in wanted.states and name not in wanted.askable:
                raise AphynityError(
                    f"--column names {name!r}, which is a hidden state. Add it to the model's "
                    "`observed`, or drop the option."
                )
        _check_among("--column", self.columns, wanted.askable)
        _check_among("--unit", self.units, ("time", *wanted.names))

    def header(self, name: str) -> str:
        """What a name is looked for as."""
        return str(self.columns.get(name, name))

    @property
    def marks(self) -> list[float | str]:
        """The numbers and the words that stand for no value."""
        if isinstance(self.missing, str) or not isinstance(self.missing, Sequence):
            return [self.missing]
        return list(self.missing)

    @property
    def delimiter(self) -> str | None:
        if self.separator is None:
            return None
        return {**SEPARATORS, "\\t": "\t"}.get(self.separator, self.separator)


def _check_among(flag: str, names: Collection[str], valid: Sequence[str]) -> None:
    for name in names:
        if name not in valid:
            raise unknown_name(f"name in {flag}", name, valid)
