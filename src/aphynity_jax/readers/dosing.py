"""Dosing tables, as NONMEM, nlmixr2 and Monolix keep them: what each row is, and what it is of."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from aphynity_jax.readers.cells import MISSING, is_word, shorten
from aphynity_jax.readers.censoring import FLAGS, flagged_sides, without_signs
from aphynity_jax.readers.names import plain, split_unit
from aphynity_jax.readers.numbers import distinct, labels, numbers
from aphynity_jax.readers.options import Options, Wanted, side_key
from aphynity_jax.readers.regimen import Items, dosed_records, item_numbers
from aphynity_jax.readers.runs import Record
from aphynity_jax.readers.selection import Headers, Selection, select
from aphynity_jax.readers.table import Table, is_text, warn

_NOT_SUPPORTED = {
    "limit": "the other end of a censored value's range, and is not supported. Empty it",
    "ss": "a steady state, and is not supported. Give the doses before it, with ADDL and II",
}
_UNSET = [*MISSING, "0", "false", "no", "n"]
# Names that make a dosing table by themselves, and that do so beside one another.
_SURE = re.compile("evid|mdv|addl|tinf|dvid|ytype")
_LIKELY = re.compile("id|amt|dv|ii|rate|dur|ss|cmt|adm|limit")
_SURE_WITH_IMPULSES = re.compile("(?i:dv)|RATE|DUR|SS|CMT|ADM|LIMIT")
_OF_DOSES = ("cmt", "adm")
_OF_SAMPLES = ("dvid", "ytype", "cmt")


def items_of(table: Table, wanted: Wanted, options: Options) -> Items:
    """Every column by its plain name if this is a dosing table, and otherwise any of censoring.

    A column that the model reads as a quantity of its own is no item, such as an angular rate.
    """
    own = {plain(options.header(name)) for name in (*wanted.observed, *wanted.inputs)}
    own -= {"dv", "y", "amt", "evid", "mdv"}
    headers = [split_unit(header)[0].lstrip("#@") for header in table.headers]
    named = {plain(header): i for i, header in enumerate(headers) if plain(header) not in own}
    # Monolix's headers are free. DOSE beside AMT is a covariate.
    for other in ("amount", "dose"):
        if other in named:
            named.setdefault("amt", named[other])
    likely = set(filter(_LIKELY.fullmatch, named))
    if wanted.doses:
        sure = any(_SURE_WITH_IMPULSES.fullmatch(headers[i]) for i in named.values())
        dosing = sure or len(likely) > 1
    else:
        dosing = "amt" in likely and not likely.isdisjoint(("id", "dv"))
    if dosing or any(map(_SURE.fullmatch, named)):
        return named
    return {name: named[name] for name in FLAGS if name in named}


def without_comments(table: Table, items: Items) -> Table:
    """A row is marked C in a column of that name, or else at its very start."""
    column = items.get("c", 0)
    if not (
        is_text(cells := table.columns[column])
        and any(np.strings.startswith(cells, c).any() for c in "Cc")
    ):
        return table
    which, cells = distinct(cells)
    marks = np.array([cell.startswith(("C", "c")) for cell in cells])
    # Among other words, or with no number beside it, C1 is a label.
    if "c" not in items and (marks.all() or any(map(is_word, cells[~marks]))):
        return table
    for i in [i for i, cell in enumerate(cells) if re.match(r"[Cc]\d", cell)][:1]:
        warn(
            f"{table.place(column, (which == i).argmax())}: rows that start with C, as "
            f"{shorten(cells[i])} does, are comments. If it is a label, rename it."
        )
    return table.take(np.flatnonzero(~marks[which]))


def dosing_records(
    table: Table, items: Items, wanted: Wanted, options: Options
) -> Iterator[Record]:
    """ID labels the runs, and DV and AMT serve for the names that have no column."""
    table = without_comments(table, items)
    headers = Headers.of(table)
    values = items.get("dv", items.get("y"))
    if options.values is not None:
        values = headers.find(options.values, "--values ")[0]
    columns = dict(options.columns)
    for names, column, routing in (
        (wanted.observed, values, _OF_SAMPLES),
        (wanted.doses, items.get("amt"), _OF_DOSES),
    ):
        for name in names:
            asked = options.header(name)
            unasked = name not in columns and (len(names) == 1 or items.keys() & routing)
            if column is not None and not headers.has(asked) and ("=" in asked or unasked):
                columns[name] = table.headers[column]
    label = options.trajectory
    if label is None and "id" in items:
        label = table.headers[items["id"]]
    shared = bool(items.keys() & _OF_SAMPLES or columns != options.columns)
    chosen = replace(options, columns=columns, trajectory=label)
    for selection in select(headers, wanted, chosen, shared=shared):
        yield from event_records(table, selection, items, wanted, options)


def event_records(
    table: Table, selection: Selection, items: Items, wanted: Wanted, options: Options
) -> Iterator[Record]:
    """Each name gets a column that holds its own doses or samples, and no others."""
    columns = dict(selection.columns)
    # A column that was chosen by its number is the model's own as well.
    read = {selection.time, *columns.values()} - {items.get(n) for n in ("amt", "evid", "mdv")}
    items = {name: i for name, i in items.items() if i not in read}

    for name in items.keys() & _NOT_SUPPORTED:
        table.refuse(
            items[name],
            ~np.isin(np.strings.lower(labels(table.columns[items[name]])), _UNSET),
            f"{name.upper()} stands for {_NOT_SUPPORTED[name]}. If the column means something "
            "else, rename it.",
        )
    if "cmt" in items:
        table.refuse(
            items["cmt"],
            np.strings.startswith(np.strings.rstrip(labels(table.columns[items["cmt"]]), "-"), "-"),
            "a negative CMT empties a compartment, which is not supported. Give what it held as "
            "an amount summed since the start, and delete such rows.",
        )
    if "amt" in items and items["amt"] not in columns.values():
        _refuse_unread(table, items, item_numbers(table, items, "amt", options) != 0, wanted)

    evid = item_numbers(table, items, "evid", options)
    sampled = (evid == 0) & (item_numbers(table, items, "mdv", options) == 0)
    amounts = {n: numbers(table, columns[n], options) for n in wanted.doses if n in columns}
    given = {name: np.abs(values) > 0 for name, values in amounts.items()}
    dosed = sum(given.values(), np.zeros(len(table))) > 0
    if "evid" in items:
        # 101 is how nlmixr2's older tables write a dose.
        fault = "EVID must be 0 to 4. Write other events as doses, or delete them."
        table.refuse(items["evid"], ~np.isin(evid, (0, 1, 2, 3, 4, 101)), fault)
        for name in given:
            fault = "there is an amount, but EVID is not 1 or 4. Correct EVID, or empty the cell."
            table.refuse(columns[name], given[name] & np.isin(evid, (0, 2, 3)), fault)
    samples, sides, flags = {}, {}, flagged_sides(table, items)
    for name in selection.measured:
        cells = table.columns[columns[name]]
        # What is no measurement need not be a number.
        cells = np.where(sampled, cells, "" if is_text(cells) else np.nan)
        plain, column, signs = without_signs(*table.plus(columns[name], cells), options.marks)
        values = numbers(plain, column, options)
        sides[name] = flags if signs is None else np.where(np.isnan(signs), flags, signs)
        # A flag needs no value beside it, unless it could be another column's.
        alone = len({columns[one] for one in selection.measured}) == 1
        values = np.where(np.isnan(values) & (flags < -1) & sampled & alone & ~dosed, 0, values)
        # With no flag to say so, a zero beside a dose only fills the cell.
        filler = (
            dosed & (values == 0) & np.isnan(sides[name]) & items.keys().isdisjoint(("evid", "mdv"))
        )
        samples[name] = np.where(filler, np.nan, values)

    if len({columns[name] for name in selection.measured}) > 1:
        both = ~np.isnan(flags) & (np.sum([~np.isnan(one) for one in samples.values()], axis=0) > 1)
        fault = "a flag cannot say which value is beyond its limit. Write that one as <0.15."
        table.refuse(next((items[name] for name in FLAGS if name in items), 0), both, fault)
    taken = {name: ~np.isnan(values) for name, values in samples.items()}
    outputs = {name: name for name in wanted.observed if name in wanted.states}
    for found, filled, routing, of_state in (
        (samples, taken, _OF_SAMPLES, outputs),
        (amounts, given, _OF_DOSES, wanted.impulses),
    ):
        sources = [columns[name] for name in found]
        shared = {n: filled[n] for n in found if sources.count(columns[n]) > 1 or len(found) == 1}
        others = _rows_of_others(table, shared, routing, items, of_state, wanted, options)
        for name, values in found.items():
            own = np.where(others.get(name, False), np.nan, values)
            table, columns[name] = table.plus(columns[name], own)
    for name, own in sides.items():
        if not np.isnan(own := np.where(np.isnan(table.columns[columns[name]]), np.nan, own)).all():
            table, columns[side_key(name)] = table.plus(columns[name], own)
    selection = replace(selection, columns=columns)
    return dosed_records(table, selection, items, wanted, options)


def _refuse_unread(table: Table, items: Items, dosed: np.ndarray, wanted: Wanted) -> None:
    header = table.headers[items["amt"]]
    if items["amt"] in (items.get("dose"), items.get("amount")):
        # One that fills all rows of its subject is a covariate.
        subjects = table.columns[items["id"]] if "id" in items else np.zeros(len(table))
        dosed = dosed[:-1] & ~dosed[1:] & (subjects[1:] == subjects[:-1])
    remedy = f'Name the state that they go to: impulses={{"{wanted.states[0]}": "{header}"}}'
    if wanted.doses:
        remedy = f"Give --column {wanted.doses[0]}={header}"
    fault = f"there are doses, which the model does not read. {remedy}, or delete the column."
    table.refuse(items["amt"], dosed, fault)


def _rows_of_others(
    table: Table,
    filled: Mapping[str, np.ndarray],
    routing: Sequence[str],
    items: Items,
    of_state: Mapping[str, str],
    wanted: Wanted,
    options: Options,
) -> dict[str, np.ndarray]:
    """For each of the doses, or the outputs, that share a column: the rows that are not its own.

    CMT counts the model's states, and the other items count these names, from 1.
    """
    headers = Headers.of(table)
    asked = {name: options.header(name) for name in filled}
    picks = {n: a.rpartition("=") for n, a in asked.items() if "=" in a and not headers.has(a)}
    rivals = [headers.find(header, "--column ")[0] for header, _, _ in picks.values()]
    rivals = rivals or [items[item] for item in routing if item in items]
    rows = np.any(list(filled.values()), axis=0)
    if not rivals or not rows.any():
        return {}
    column = max(rivals, key=lambda i: len(set(table.columns[i][rows])) > 1)
    which, codes = distinct(labels(table.columns[column]))
    present = codes[np.unique(which[rows])]

    states = {plain(state): of_state.get(state, "") for state in wanted.states if of_state}
    counted = {str(i): name for i, name in enumerate(filled, 1)}
    if column == items.get("cmt"):
        counted = {}
        states |= {str(i): name for i, name in enumerate(states.values(), 1)}
    # One code is no choice, unless it is that of another state.
    if len(present) == len(filled) == 1 and not picks and plain(present[0]) not in states:
        return {}
    meanings = counted | states | {plain(name): name for name in filled}
    meanings = {code: name for code, name in meanings.items() if name not in picks}
    meanings |= {plain(code): name for name, (_, _, code) in picks.items()}
    owners = np.array([meanings.get(plain(code), "") for code in codes])[which]
    for name in filled:
        fed = [state for state in of_state if of_state[state] == name]
        own = rows & (owners == name) & (len(fed) > 1)
        table.refuse(
            column,
            own & (which != which[own.argmax()]),
            f"doses go to different states, but the model gives each of {name!r} to "
            f"{' and '.join(fed)}. In `impulses`, give each state a name of its own.",
        )

    lost = rows & ~np.isin(owners, list(filled))
    if lost.any() and (routing == _OF_DOSES or picks.keys() != filled.keys()):
        code = codes[which[lost.argmax()]]
        fault = (
            f"{shorten(code)} is none of the model's {', '.join(filled)}. Add it to the model, or "
            f"say which rows are whose, as in --column {next(iter(filled))}="
            f"{table.headers[column]}={present[0]}."
        )
        # Samples that are named otherwise are of something else, but a number may be miscounted.
        if routing == _OF_DOSES or not is_word(code) or filled.keys() - set(owners[rows]):
            table.refuse(column, lost, fault)
        warn(f"{table.place(column, lost.argmax())}: such rows are passed over, since {fault}")
    return {name: rows & (owners != name) for name in filled}
