"""The pages of results and of claims, written from the records."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import groupby
from pathlib import Path
from statistics import fmean, median

import numpy as np

from experiments.tables.claims import claim_lines, forecast_errors
from experiments.tables.rows import TABLES, describe, is_ours, printed_as
from experiments.tables.significance import compare
from experiments.tables.store import Record, Records, finished
from experiments.trial import Trial

FIGURES = {
    "figures/pendulum.png": "The first test swing, forecast by three models.",
    "figures/reaction-diffusion.png": "Reaction-diffusion. The training runs end at t = 2.5.",
    "figures/wave.png": "The wave, past the 25 steps (t = 0.025) of a scored forecast.",
    "figures/diffusion.png": "Diffusion with no reaction, at the coefficients of each model.",
}

# Some of its runs swing over the top.
_HEAVY_TAILED = "pendulum-varying"
_COLUMNS = (
    "paper",
    "parameter error, %",
    "projection, %",
    "paper, %",
    "‖F_a‖²",
    "paper",
    "seeds",
    "CPU s",
    "`--row`",
)


@cache
def paper_values() -> dict[str, dict[str, str]]:
    """Each row's figures as the paper prints them (Yin et al., 2021)."""
    with Path(__file__).with_name("paper.csv").open(encoding="utf-8") as file:
        return {line["row"]: line for line in csv.DictReader(file)}


def render(records: Records, folder: Path) -> str:
    """The whole page, with the figures that have been drawn in its `folder`."""
    introduction = Path(__file__).with_name("introduction.md").read_text("utf-8")
    lines = [introduction.rstrip(), "", *_cost_lines(records)]
    for name, table in TABLES.items():
        lines += ["", f"## {table.title}", "", f"`python -m experiments.tables --table {name}`"]
        lines += table_lines(table.rows, records)
    if names := [name for name in FIGURES if (folder / name).exists()]:
        lines += ["", "## Figures", "", "`python -m experiments.figures`, from seed 0 of each row"]
        for name in names:
            lines += ["", FIGURES[name], "", f"![{Path(name).stem}]({name})"]
    return "\n".join(lines) + "\n"


def render_claims(records: Records) -> str:
    verdicts = Path(__file__).with_name("verdicts.md").read_text("utf-8")
    return "\n".join([verdicts, *claim_lines(records, paper_values())]) + "\n"


def table_lines(trials: Sequence[Trial], records: Records) -> Iterator[str]:
    """A Markdown table for each system among the rows."""
    for _, group in groupby(trials, key=lambda trial: trial.study):
        rows = list(group)
        heading = [f"**{rows[0].study}**", f"{rows[0].logarithm} MSE", *_COLUMNS]
        heading += ["the encoder alone: MSE; parameter error, %"] * rows[0].varying
        heading += ["ln MSE of the median run"] * (rows[0].study == _HEAVY_TAILED)
        yield from ("", _line(heading), _line(["---"] * len(heading)))
        yield from (_line(_cells(t, records, _is_best(t, rows, records))) for t in rows)


def _is_best(trial: Trial, rows: Sequence[Trial], records: Records) -> bool:
    """Whether it is equivalent to the best of the paper's rows that have the same physics."""
    # An ablation is set against its control, and not against the fit that has least squares too.
    controlled = {printed_as(row) for row in rows if printed_as(row) != row}
    peers = (r for r in rows if r.physics == trial.physics and not (is_ours(r) or r in controlled))
    samples = {row: errors for row in peers if (errors := forecast_errors(records, row))}
    if trial not in samples or len(samples) == 1 or np.inf in samples[trial]:
        return False
    return compare(samples[trial], min(samples.values(), key=fmean)) == 0


def _cells(trial: Trial, records: Records, best: bool) -> list[str]:
    seeds, paper = finished(records, trial.name), paper_values().get(printed_as(trial).name, {})
    failed = sum(row == trial.name for row, _ in records) - len(seeds)
    error = "failed" if failed else "not run"
    if seeds:
        error = _mean_and_spread([float(one[f"{trial.logarithm}_mse"]) for one in seeds])
    norms = [float(one["residual_norm"]) for one in seeds if trial.residual]
    return [
        describe(trial).replace("Ours:", "**Ours:**") + _chosen_multiplier(trial, seeds),
        f"**{error}**" if best else error,
        paper.get("log_mse", ""),
        _errors(seeds, "param_error_percent"),
        _errors(seeds, "projection_error_percent"),
        paper.get("param_error_percent", ""),
        f"{fmean(norms):.2g}" if norms and trial.physics != "none" else "",
        paper.get("residual_norm", ""),
        f"{len(seeds)}" + f" (+{failed} failed)" * bool(failed),
        f"{median(one['cpu_seconds'] for one in seeds):.0f}" if seeds else "",
        f"`{trial.name}`",
        *[_encoder_alone(trial, seeds)] * trial.varying,
        *([_median_run(seeds)] if trial.study == _HEAVY_TAILED else []),
    ]


def _median_run(seeds: Sequence[Record]) -> str:
    return _mean_and_spread([float(one["median_ln_mse"]) for one in seeds]) if seeds else ""


def _chosen_multiplier(trial: Trial, seeds: Sequence[Record]) -> str:
    if not (tried := seeds[0].get("validation_mse") if seeds else None):
        return ""
    logarithm = np.log if trial.logarithm == "ln" else np.log10
    errors = {name: logarithm(float(error)) for name, error in tried.items()}
    chosen = min(errors, key=errors.__getitem__)
    return f" = {float(chosen):,.0f} (validation: {errors[chosen]:.2f}; λ = 1: {errors['1']:.2f})"


def _encoder_alone(trial: Trial, seeds: Sequence[Record]) -> str:
    if not (trial.encodes and seeds):
        return ""
    error = _mean_and_spread([float(one[f"encoder_{trial.logarithm}_mse"]) for one in seeds])
    return "; ".join(filter(None, [error, _errors(seeds, "encoder_param_error_percent")]))


def _mean_and_spread(values: Sequence[float]) -> str:
    if blown := sum(value == np.inf for value in values):
        return f"diverged in {blown} of {len(values)}"
    spread = f" ± {np.std(values, ddof=1):.2f}" if len(values) > 1 else ""
    return f"{fmean(values):.2f}{spread}"


def _errors(seeds: Sequence[Record], key: str) -> str:
    names = seeds[0].get(key, ()) if seeds else ()
    sizes = {name: fmean(abs(float(one[key][name])) for one in seeds) for name in names}
    return ", ".join(f"{name} {round(float(f'{size:.2g}'), 6):g}" for name, size in sizes.items())


def _cost_lines(records: Records) -> Iterator[str]:
    heading = ("study", "runs: train, validation, test", "steps", "records", "CPU min", "peak GB")
    yield from (_line(heading), _line(["---"] * len(heading)))
    done = [one for one in records.values() if "failure" not in one]
    for study in sorted({one["study"] for one in done}):
        ours = [one for one in done if one["study"] == study]
        sizes = sorted({", ".join(map(str, one["runs"])) for one in ours})
        steps = sorted({one["budget"] for one in ours if one["budget"]})
        minutes = sum(one["cpu_seconds"] for one in ours) / 60
        peak = max(one["peak_gb"] for one in ours)
        figures = (str(len(ours)), f"{minutes:.0f}", f"{peak:.1f}")
        yield _line([study, "; ".join(sizes), "; ".join(steps), *figures])
    if machines := sorted({one["machine"] for one in done}):
        yield from ("", f"Measured on: {'; '.join(machines)}.")


def _line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"
