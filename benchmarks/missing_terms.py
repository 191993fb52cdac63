"""How often `fit` and `explain` name a term that was taken out of a textbook system.

The systems and the rule for "named" come from a folder that holds `cases.json` and `score.py`.
Each finished case is kept, and is not run again.
"""

import argparse
import json
import runpy
from collections.abc import Iterable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

import aphynity_jax as ap
from benchmarks import isolation, sindy

Case = dict[str, Any]
Record = dict[str, Any]

VARIANTS = {
    "standard": "One term removed",
    "complete": "Nothing removed",
    "noisy": "5 % noise, and half the rows dropped",
    "hidden": "The last state hidden",
}
PUBLISHED = Path(__file__).with_suffix(".jsonl")


def posed(
    scorer: SimpleNamespace, case: Case, variant: str
) -> tuple[ap.Physics, ap.Trajectories, dict[str, float], np.ndarray]:
    """The physics, the data, the true parameters and the (run, state, time) clean states."""
    clean, noisy = scorer.measurements(case)
    if variant == "complete":
        case = case | {"known": [*case["known"], case["missing"] | {"fixed": False}]}
    physics, truth = scorer.physics_of(case)
    kept = np.ones((len(clean), len(scorer.TIMES)), bool)
    if variant == "noisy":
        noisy = clean + 5 * (noisy - clean)
        halves = np.broadcast_to(np.arange(kept.shape[1]) % 2 == 0, kept.shape)
        kept = np.random.default_rng(case["id"]).permuted(halves, axis=1)
    if variant == "hidden":
        observed = physics.states[:-1]
        physics = ap.Physics(
            physics.field, physics.states, params=physics.params, observed=observed
        )
    runs = [
        {"t": scorer.TIMES[rows], **dict(zip(physics.observed, run[:, rows], strict=False))}
        for run, rows in zip(noisy, kept, strict=True)
    ]
    return physics, ap.read_data(runs, physics), truth, clean


def judged(found: ap.Explanation, truth: dict[str, float]) -> Record:
    """A user is misled by an interval that misses by over three half-widths, and over 5 %."""
    ends = [(truth[name], *found.intervals[name]) for name in truth if name in found.intervals]
    return {
        "verdict": found.verdict,
        "confident": found.confident,
        "terms": {state: list(terms) for state, terms in found.terms.items()},
        "misled": any(
            abs(true - (low + high) / 2) > max(1.5 * (high - low), 0.05 * abs(true))
            for true, low, high in ends
        ),
        "covered": sum(bool(low <= true <= high) for true, low, high in ends),
        "intervals": len(ends),
    }


def ours(scorer: SimpleNamespace, case: Case, variant: str) -> Record:
    physics, data, truth, clean = posed(scorer, case, variant)
    try:
        found = ap.explain(ap.fit(physics, data, progress=False), data)
    except ap.AphynityError as error:
        return {"verdict": "failed", "error": str(error), "terms": {}, "named": False}
    return judged(found, truth) | {"named": scorer.is_named(case, found.terms, clean)}


def pysindy(scorer: SimpleNamespace, case: Case, variant: str) -> Record:
    """`named` is for the settings that its data select, and `hindsight` for the best of all."""
    _, data, _, clean = posed(scorer, case, variant)
    known = case["known"] + [case["missing"] | {"fixed": False}] * (variant == "complete")
    found = sindy.search(data, known, scorer.evaluate)
    right = [scorer.is_named(case, terms, clean) for terms in found]
    hindsight = {} in found if variant == "complete" else any(right)
    return {"terms": found[0], "named": right[0], "hindsight": hindsight}


def table(records: Iterable[Record]) -> str:
    """In Markdown."""
    groups: dict[tuple[str, str], list[Record]] = {}
    for record in records:
        groups.setdefault((record["variant"], record["tool"]), []).append(record)
    header = "| Data | Tool | Right | Confident and wrong | Misled | Covered | Median time, s |"
    lines = [header, "|---" * 7 + "|"]
    for variant, tool in ((variant, tool) for variant in VARIANTS for tool in TOOLS):
        if not (rows := groups.get((variant, tool))):
            continue
        right = [not row["terms"] if variant == "complete" else row["named"] for row in rows]
        sure, misled, covered, intervals, hindsight = (
            np.array([row.get(key, 0) for row in rows])
            for key in ("confident", "misled", "covered", "intervals", "hindsight")
        )
        cells = [f"{sum(right)} of {len(rows)}", (sure > right).sum(), misled.sum()]
        cells.append(f"{covered.sum()} of {intervals.sum()}")
        if tool == "PySINDy":
            cells = [f"{cells[0]}; {hindsight.sum()} in hindsight", "", "", ""]
        times = [row["seconds"] for row in rows if "seconds" in row]
        cells.append(f"{np.median(times):.0f}" if times else "")
        lines.append(f"| {VARIANTS[variant]} | {tool} | {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def read(path: Path) -> list[Record]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


TOOLS = {"aphynity": ours, "PySINDy": pysindy}


def systems_in(folder: Path) -> tuple[SimpleNamespace, list[Case]]:
    scorer = SimpleNamespace(**runpy.run_path(str(folder / "score.py")))
    return scorer, json.loads((folder / "cases.json").read_text())


def timed(tool: str, scorer: SimpleNamespace, case: Case, variant: str) -> Record:
    """With nothing left compiled by an earlier case."""
    jax.clear_caches()
    record, figures = isolation.timed(lambda: TOOLS[tool](scorer, case, variant))
    return record | {key: figures[key] for key in ("seconds", "cpu_seconds")}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.missing_terms", description=__doc__)
    add = parser.add_argument
    add("folder", type=Path, help="holds cases.json and score.py")
    add("--out", type=Path, default=PUBLISHED, help="JSON Lines (default: the published file)")
    add("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    add("--tools", nargs="+", choices=TOOLS, default=list(TOOLS))
    add("--ids", nargs="+", type=int, help="only these systems")
    args = parser.parse_args(argv)
    scorer, cases = systems_in(args.folder)
    for tool, variant, case in (
        (t, v, c) for t in args.tools for v in args.variants for c in cases
    ):
        key = {"tool": tool, "variant": variant, "id": case["id"]}
        # PySINDy needs every state measured.
        possible = variant != "hidden" or (len(case["states"]) > 1 and tool != "PySINDy")
        done = any(key.items() <= record.items() for record in read(args.out))
        if done or not possible or case["id"] not in (args.ids or [case["id"]]):
            continue
        record = key | timed(tool, scorer, case, variant)
        with args.out.open("a") as file:
            print(json.dumps(record), file=file)
    print(table(read(args.out)))


if __name__ == "__main__":
    main()
