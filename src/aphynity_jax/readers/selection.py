"""Which column is the time, which tells runs apart, and which holds each state and input."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from aphynity_jax.errors import AphynityError
from aphynity_jax.readers.cells import is_stamp, shorten
from aphynity_jax.readers.names import (
    is_time_unit,
    matches,
    matches_before_unit,
    split_unit,
    time_columns,
)
from aphynity_jax.readers.options import Options, Wanted
from aphynity_jax.readers.table import Table, warn

_WORD_TIME = re.compile(r"(?i:(?<![a-z])time(stamp)?(?![a-z]))|[a-z]Time")


@dataclass(frozen=True)
class Selection:
    """The columns of a table that make a run, or several if one of them holds labels.

    Attributes:
        columns: From each name, or its `sd_key`, to its column.
        measured: The names that are measurements, which must have a time and may be replicates.
        label: What tells this run from others of the same source.
        padded: Whether the run may end before the table does.
    """

    time: int | None
    trajectory: int | None
    columns: Mapping[str, int]
    measured: Sequence[str] = ()
    label: str = ""
    padded: bool = False


Part = tuple[Table, Selection]


@dataclass(frozen=True)
class Headers:
    """The names in a source. Only those of a table have numbers, units and cells to go by."""

    label: str
    names: Sequence[str]
    caveat: str = ""
    table: Table | None = None

    @classmethod
    def of(cls, table: Table) -> "Headers":
        return cls(table.label, table.headers, table.caveat, table)

    @property
    def kind(self) -> str:
        return "variable" if self.table is None else "column"

    def find(self, request: str | int, flag: str) -> list[int]:
        """What the user asked for: one column, or one for each of several runs side by side."""
        text = str(request).strip()
        parts = [text] if self._lookup(text) else [part.strip() for part in text.split(",")]
        for part in parts:
            if not self._lookup(part):
                raise self.missing(part, f"Give one of them to {flag.rstrip(' =')}.")
        return [self.only(self._lookup(part), repr(part), flag) for part in parts]

    def has(self, request: str | int) -> bool:
        """Whether any column answers to the request, or to one of its parts."""
        return any(self._lookup(text.strip()) for text in (str(request), *str(request).split(",")))

    def find_time(self, options: Options, taken: Collection[int | None] = ()) -> list[int]:
        """Like `find`, but by time's usual names unless told. Empty if there is no such column."""
        if options.time is not None:
            return self.find(options.time, "--time ")
        if options.dt:
            return []
        free = self.without(taken)
        found = time_columns(free)
        if found and split_unit(free[found[0]])[0] != "T":
            return [self.only(found, "the time", "--time ")]
        # No name is sure, and a bare T is as often a temperature.
        worded = [i for i, name in enumerate(free) if _WORD_TIME.search(name)]
        first = [] if 0 in taken or worded else [0]
        if (table := self.table) is not None:
            for i in (*found, *first):
                stamped = table.columns[i].dtype.kind == "M" or is_stamp(table.first(i))
                if stamped or is_time_unit(table.unit(i)):
                    return [i]
            if not any(self.names):
                return first
        if found := worded or found:
            header = self.names[self.only(found, "the time", "--time ")]
            warn(
                f"{self.label}: reading {header!r} as the time. Confirm that with --time "
                f"{header!r}, or give another --time or the step with --dt."
            )
        return found

    def without(self, taken: Collection[int | None]) -> list[str]:
        return ["" if i in taken else name for i, name in enumerate(self.names)]

    def only(self, found: Sequence[int], meaning: str, flag: str) -> int:
        if len(found) > 1:
            rivals = " and ".join(map(self.show, found[:5]))
            raise AphynityError(
                f"{self.label}: {self.kind}s {rivals} could each be {meaning}. Choose one with "
                f"{flag}{'NAME' if self.table is None else 'NUMBER'}."
            )
        return found[0]

    def missing(self, name: str, remedy: str) -> AphynityError:
        close = get_close_matches(name, self.names, n=1)
        hint = f"Did you mean {shorten(close[0])}?" if close else ""
        return self.refuse(f"has no {self.kind} {name!r}.", hint, remedy)

    def refuse(self, fault: str, *remedies: str) -> AphynityError:
        if any(self.names) or self.table is None:
            shown = ", ".join(map(self.show, range(min(30, len(self.names)))))
            listing = f"Its {self.kind}s are: {shown or 'none'}{', ...' * (len(self.names) > 30)}."
        else:
            listing = f"It has no header, so its columns go by number, 1 to {len(self.names)}."
        parts = (self.label, fault, self.caveat, listing, *remedies)
        return AphynityError(" ".join(filter(None, parts)))

    def show(self, i: int) -> str:
        return ("" if self.table is None else f"{i + 1} ") + shorten(self.names[i])

    def _lookup(self, text: str) -> list[int]:
        numbered = self.table is not None and text.isdecimal() and 0 < int(text) <= len(self.names)
        return matches(text, self.names) or ([int(text) - 1] if numbered else [])


def select(
    headers: Headers, wanted: Wanted, options: Options, *, shared: bool = False
) -> list[Selection]:
    """One selection, or one for each of several runs that stand side by side.

    `shared` says that several measurements may lie in one column, since another tells them apart.
    """
    required = () if wanted.partial else wanted.names
    chosen = {
        name: headers.find(header, f"--column {name}=")
        for name, header in options.columns.items()
        if name in required or (name in wanted.askable and headers.has(header))
    }
    labels = [] if options.trajectory is None else headers.find(options.trajectory, "--trajectory ")
    time: list[int] = []

    def taken() -> list[int]:
        return [*time, *labels, *(i for columns in chosen.values() for i in columns)]

    if wanted.partial and options.time is not None:
        # Each file of a run may have a name of its own for the time.
        own = [part for part in str(options.time).split(",") if headers.has(part)]
        time = headers.find(own[0], "--time ") if own else []
        options = Options(columns=options.columns)
    elif options.time is not None or not any(headers.names):
        time = headers.find_time(options, taken())
    if not any(headers.names) and headers.table is not None and not chosen.keys() & wanted.names:
        chosen |= _by_position(headers, wanted, taken())
    # Exact names choose first, so that T the temperature and t the time can share a file.
    for way in ("exactly", "loosely", "before a unit"):
        for name in wanted.names if way == "before a unit" else wanted.askable:
            if name not in (*chosen, *options.columns):
                chosen |= _matched(headers, name, taken(), way)
    for name in (name for name in required if name not in chosen):
        remedy = f"Say which holds it with --column {name}=HEADER."
        if matches(name, headers.names, loosely=False):
            raise headers.refuse(f"has a {headers.kind} {name!r}, but it is in other use.", remedy)
        raise headers.missing(name, f"{remedy} If another file of the same run does, give --join.")
    if wanted.partial and wanted.names and not chosen.keys() & wanted.names:
        raise headers.refuse(f"has none of {', '.join(wanted.names)}.", "Name one with --column.")
    measured = [name for name in wanted.observed if name in chosen]
    used = [i for name in measured for i in chosen[name]]
    if not shared and (twice := [i for i in used if used.count(i) > 1]):
        raise headers.refuse(
            f"has its {headers.kind} {headers.show(twice[0])} chosen twice.",
            "Give each state its own with --column; NAME:NUMBER takes one series of a matrix.",
        )
    time = time or headers.find_time(options, taken())
    if not time and not options.dt:
        raise headers.refuse(
            f"has no time {headers.kind}.", "Name it with --time, or give the time step with --dt."
        )

    lists = {name: chosen[name] for name in wanted.names if name in chosen}
    lists |= {key: chosen[one] for key, (_, one) in wanted.companions.items() if one in chosen}
    counts = set(map(len, (time, labels, *lists.values())))
    count = max(*counts, 1)
    # Runs may share a clock or an input, but not what was observed.
    if counts - {0, 1, count} or any(len(lists[name]) < count for name in measured):
        raise AphynityError(
            f"{headers.label}: the options list {count} runs side by side, but not for every "
            f"state. Give each --column {count} headers, with commas between them."
        )
    return [
        Selection(
            time[run % len(time)] if time else None,
            labels[run % len(labels)] if labels else None,
            {name: columns[run % len(columns)] for name, columns in lists.items()},
            measured,
            str(run + 1) if count > 1 else "",
            padded=count > 1,
        )
        for run in range(count)
    ]


def _matched(headers: Headers, name: str, taken: Sequence[int], way: str) -> dict[str, list[int]]:
    free = headers.without(taken)
    flag = f"--column {name}="
    if way == "before a unit":
        found = matches_before_unit(name, free)
    else:
        found = matches(name, free, loosely=way == "loosely")
    if way == "loosely" and time_columns(free) == found:
        # A state called T must not take the time column t when its own is absent.
        others = time_columns(headers.without([*taken, *found]))
        found = [i for i in found if others or split_unit(free[i])[0] != "t"]
    if not found:
        return {}
    header = free[headers.only(found, repr(name), flag)]
    if way == "before a unit":
        warn(f"{headers.label}: reading {header!r} as {name}. Confirm that with {flag}{header!r}.")
    return {name: found}


def _by_position(headers: Headers, wanted: Wanted, taken: Sequence[int]) -> dict[str, list[int]]:
    """With no header, the states follow the time in the model's order.

    Rigs put inputs before the states as often as after them, so inputs are never guessed.
    """
    free = [i for i in range(len(headers.names)) if i not in taken]
    if wanted.driving or wanted.partial or headers.caveat or len(free) != len(wanted.observed):
        flags = " ".join(f"--column {name}=N" for name in wanted.names)
        raise headers.refuse(
            "does not say which column is which.",
            f"Add a header, or give the numbers: {flags}, and --time N or --dt STEP.",
            "If a column labels several runs, add --trajectory N.",
        )
    chosen = dict(zip(wanted.observed, free, strict=True))
    if len(chosen) > 1:
        order = ", ".join(f"column {i + 1} as {name}" for name, i in chosen.items())
        warn(
            f"{headers.label} has no header: reading {order}. Add one, or confirm the order with "
            "--column NAME=NUMBER."
        )
    return {name: [i] for name, i in chosen.items()}
