"""Tidy tables, in which one column names what each row's value measures."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from aphynity_jax.readers.cells import is_value, shorten
from aphynity_jax.readers.names import matches, plain, split_unit
from aphynity_jax.readers.numbers import distinct
from aphynity_jax.readers.options import Options, Wanted
from aphynity_jax.readers.selection import Headers, Part, select
from aphynity_jax.readers.table import Table, is_text, warn

_VALUE_NAMES = frozenset({"value", "values", "val", "measurement", "reading", "result", "dv"})


def names_column(table: Table, wanted: Wanted, options: Options) -> int | None:
    """The column of text that names a quantity which no header does."""
    headers = Headers.of(table)
    asked = map(options.header, wanted.names if wanted.partial else wanted.observed)
    absent = [name for name in asked if not headers.has(name)]
    for i, cells in enumerate(table.columns if absent else ()):
        if is_text(cells) and not is_value(table.first(i)):
            names = list(distinct(cells)[1])
            if any(matches(name, names) for name in absent):
                return i
    return None


def tidy_parts(table: Table, column: int, wanted: Wanted, options: Options) -> Iterator[Part]:
    """Each quantity's rows as a table of their own, with the inputs that stand beside them."""
    headers = Headers.of(table)
    which, names = distinct(table.columns[column])
    long = {}
    wide = {}
    for name in wanted.askable:
        asked = options.header(name)
        if len(found := matches(asked, list(names))) > 1:
            raise headers.refuse(
                f"has rows of {' and of '.join(map(repr, names[found[:5]]))}, which could each "
                f"be {asked!r}.",
                "Spell them alike, or choose one with --column.",
            )
        if found:
            long[name] = found[0]
        elif headers.has(asked):
            wide[name] = headers.find(asked, f"--column {name}=")[0]
        elif name in wanted.names and not wanted.partial:
            raise headers.refuse(
                f"has no {asked!r}, neither as a column nor in column {headers.show(column)}, "
                f"which holds: {', '.join(sorted(names)[:30])}.",
                f"Say which it is with --column {name}=NAME.",
            )
    _warn_of_misspellings(table, column, {options.header(name): i for name, i in long.items()})
    base = select(headers, Wanted(partial=wanted.partial), options)[0]
    values = _values_column(table, options, [base.time, base.trajectory, *wide.values()])
    for name, code in long.items():
        own = wide | {name: values}
        columns = {key: own[key] for key in (name, *wide) if key in wanted.names}
        # A column of standard deviations or limits speaks of the value in its own row.
        for key, (state, one) in wanted.companions.items():
            if one == name or (one in wide and state in own):
                columns[key] = own[one]
        part = table.take(np.flatnonzero(which == code))
        if unit := table.unit(values) or split_unit(names[code])[1]:
            part = replace(part, units={**part.units, values: unit})
        yield part, replace(base, columns=columns, measured=[name] if name in columns else [])


def _warn_of_misspellings(table: Table, column: int, read: Mapping[str, int]) -> None:
    """Rows of other quantities are passed over, and a misspelt name must not pass for one."""
    which, names = distinct(table.columns[column])
    counts = np.bincount(which)
    for other in (i for i in range(len(names)) if i not in read.values()):
        for name, own in read.items():
            ours, theirs = (re.sub(r"\W", "", plain(text)) for text in (name, names[other]))
            # T and t, or x1 and x2, are different quantities if each has its share of the rows.
            alike = ours in theirs or not theirs or get_close_matches(ours, [theirs], cutoff=0.7)
            if (ours == theirs and len(ours) > 1) or (alike and 2 * counts[other] <= counts[own]):
                warn(
                    f"{table.place(column, (which == other).argmax())}: rows named "
                    f"{shorten(names[other])} are passed over. If they are of {name!r}, spell "
                    "them alike."
                )
                return


def _values_column(table: Table, options: Options, taken: list[int | None]) -> int:
    headers = Headers.of(table)
    if options.values is not None:
        return headers.find(options.values, "--values ")[0]
    free = [i for i in range(len(table.headers)) if i not in taken]
    found = [i for i in free if plain(table.headers[i]) in _VALUE_NAMES] or [
        i for i in free if any(is_value(str(cell)) for cell in table.columns[i][:200])
    ]
    if not found:
        raise headers.refuse("has no column of values.", "Name it with --values HEADER.")
    return headers.only(found, "the values", "--values ")
