"""Which of the paper's claims the records bear out. Each claim is a set of comparisons."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from statistics import fmean

from experiments.tables.budget import seeds_of
from experiments.tables.rows import ROWS, control_of, is_ours, paper_model, printed_as
from experiments.tables.significance import LEVEL, RESOLUTION, compare
from experiments.tables.store import Record, Records, finished
from experiments.trial import PENDULUM, REACTION_DIFFUSION, Trial

# The logarithm of a figure for each seed. It is empty where a row has too few seeds for a test.
Sample = list[float]
Figure = Callable[[Records, Trial], Sample]
Paper = Mapping[str, Mapping[str, str]]
# What is compared, the figure that the claim says is lower, and the other.
Comparison = tuple[str, Sample, Sample]


def claim_lines(records: Records, paper: Paper) -> Iterator[str]:
    yield (
        "Each claim is tested on every pair of rows that it covers, by Student's t-test at the "
        f"{LEVEL * 100:g} % level on the logarithms of the seeds' figures. Figures within "
        f"{RESOLUTION * 100:g} % of each other always tie, and a row that diverges with any seed "
        "loses. A pair is not tested until each row with a network has three finished seeds. The "
        "last two lines take the paper's printed means as exact, and score our encoders without "
        "the least squares that the paper lacks. In them, forecasts of the wave and the pendulum "
        "count relative to the true model's."
    )
    yield from ("", "| Claim | Holds | Ties | Fails | Not tested | Fails for |", "| --- " * 6 + "|")
    for claim, comparisons in _claims(records, paper).items():
        found = [(name, compare(a, b)) for name, a, b in comparisons if a and b]
        holds, ties = (sum(verdict == kind for _, verdict in found) for kind in (-1, 0))
        fails = [f"`{name}`" for name, verdict in found if verdict == 1]
        counts = (holds, ties, len(fails), len(comparisons) - len(found))
        yield f"| {claim} | {' | '.join(map(str, counts))} | {', '.join(fails)} |"


def forecast_errors(records: Records, trial: Trial, prefix: str = "") -> Sample:
    return [float(one[f"{prefix}ln_mse"]) for one in _seeds(records, trial)]


def _claims(records: Records, paper: Paper) -> dict[str, list[Comparison]]:
    def against(figure: Figure, pairs: list[tuple[Trial, Trial]]) -> list[Comparison]:
        return [(b.name, figure(records, a), figure(records, b)) for a, b in pairs]

    theirs = [t for t in ROWS.values() if not is_ours(t) and printed_as(t) == t]
    hybrids = [t for t in theirs if t.residual and t.physics != "none" and not t.ablation]
    alone = [(t, replace(t, residual=None)) for t in hybrids]
    learned = [t for t in theirs if t.physics == "none" or t.baseline]
    incomplete = [t for t in hybrids if t.physics == "incomplete"]
    rivals = [(paper_model(t.system, "incomplete", t.varying), t) for t in learned]

    def ablated(kind: str) -> list[tuple[Trial, Trial]]:
        return [(control_of(t), t) for t in theirs if t.ablation == kind]

    def by_parameters(pairs: list[tuple[Trial, Trial]]) -> list[Comparison]:
        fitted = [(a, b) for a, b in pairs if a.physics in ("incomplete", "complete")]
        return against(_param_errors, fitted)

    mse = forecast_errors
    return {
        "APHYNITY forecasts better than its physics alone": against(mse, alone),
        "It forecasts better than the data-driven baselines": against(mse, rivals),
        "It identifies parameters better than its physics alone": by_parameters(alone),
        "Its residual is smaller with complete physics": against(
            _norms, [(replace(t, physics="complete"), t) for t in incomplete]
        ),
        "Penalising the residual improves forecasts": against(mse, ablated("vanilla")),
        "Penalising the residual improves parameters": by_parameters(ablated("vanilla")),
        "Trajectories supervise better than derivatives": against(mse, ablated("derivative")),
        "An adaptive λ forecasts better than the best fixed one": against(
            mse, ablated("fixed-lambda")
        ),
        "Our APHYNITY rows forecast better than the paper's": [
            (t.name, *_beside_paper(records, paper, t)) for t in hybrids
        ],
        "They identify parameters better than the paper's": [
            (
                t.name,
                _param_errors(records, t, _as_in_paper(t)),
                [_log(fmean(map(_number, printed.split(","))))],
            )
            for t in hybrids
            if (printed := paper[t.name]["param_error_percent"])
        ],
    }


def _seeds(records: Records, trial: Trial) -> list[Record]:
    seeds = finished(records, trial.name)
    return seeds if len(seeds) >= seeds_of(trial) else []


def _as_in_paper(trial: Trial) -> str:
    """The prefix of the scores that have no least squares after the encoder."""
    return "encoder_" * trial.encodes


def _param_errors(records: Records, trial: Trial, prefix: str = "") -> Sample:
    errors = [one[f"{prefix}param_error_percent"].values() for one in _seeds(records, trial)]
    return [_log(fmean(abs(float(error)) for error in one)) for one in errors if one]


def _norms(records: Records, trial: Trial) -> Sample:
    return [_log(float(one["residual_norm"])) for one in _seeds(records, trial)]


def _beside_paper(records: Records, paper: Paper, trial: Trial) -> tuple[Sample, Sample]:
    def printed(row: Trial) -> float:
        return _number(paper[row.name]["log_mse"]) * (1 if row.system == PENDULUM else math.log(10))

    ours = forecast_errors(records, trial, _as_in_paper(trial))
    if trial.system == REACTION_DIFFUSION:
        return ours, [printed(trial)]
    true = replace(trial, physics="true", residual=None)
    gaps = [one - exact for one in ours for exact in forecast_errors(records, true)[:1]]
    return gaps, [printed(trial) - printed(true)]


def _log(figure: float) -> float:
    return math.log(figure) if figure else -math.inf


def _number(printed: str) -> float:
    """The mean in a cell such as "-5.10 ± 0.21" or "period 5.0 ± 1.8"."""
    return float(printed.partition("±")[0].split()[-1])
