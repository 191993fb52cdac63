"""Which of the paper's claims the records bear out. Each claim is a set of comparisons."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from statistics import fmean

from experiments.tables.rows import ROWS, is_ours, paper_model
from experiments.tables.store import Records, finished
from experiments.trial import PENDULUM, REACTION_DIFFUSION, Trial

# Two figures within this factor of each other are a tie.
_TIE = 1.25

Figure = Callable[[Records, Trial], float | None]
Paper = Mapping[str, Mapping[str, str]]
# What is compared, the figure that the claim says is lower, and the other.
Comparison = tuple[str, float | None, float | None]


def claim_lines(records: Records, paper: Paper) -> Iterator[str]:
    yield (
        f"Each claim is tested on every pair of rows that it covers. Figures within {_TIE - 1:.0%} "
        "of each other tie. The last two lines compare our rows with the paper's printed figures; "
        "for the wave and the pendulum, forecasts count relative to the true model's."
    )
    yield from ("", "| Claim | Holds | Ties | Fails | Fails for |", "| --- " * 5 + "|")
    for claim, comparisons in _claims(records, paper).items():
        known = [(name, a, b) for name, a, b in comparisons if a is not None and b is not None]
        holds = sum(a * _TIE < b for _, a, b in known)
        fails = [f"`{name}`" for name, a, b in known if b * _TIE < a]
        ties = len(known) - holds - len(fails)
        yield f"| {claim} | {holds} | {ties} | {len(fails)} | {', '.join(fails)} |"


def _claims(records: Records, paper: Paper) -> dict[str, list[Comparison]]:
    def against(figure: Figure, pairs: list[tuple[Trial, Trial]]) -> list[Comparison]:
        return [(b.name, figure(records, a), figure(records, b)) for a, b in pairs]

    theirs = [trial for trial in ROWS.values() if not is_ours(trial)]
    hybrids = [t for t in theirs if t.residual and t.physics != "none" and not t.ablation]
    alone = [(t, replace(t, residual=None)) for t in hybrids]
    learned = [t for t in theirs if t.physics == "none" or t.baseline]
    incomplete = [t for t in hybrids if t.physics == "incomplete"]
    rivals = [(paper_model(t.system, "incomplete", t.varying), t) for t in learned]

    def ablated(kind: str) -> list[tuple[Trial, Trial]]:
        return [(replace(t, ablation=None), t) for t in theirs if t.ablation == kind]

    def best_error(trial: Trial) -> float | None:
        peers = (t for t in ROWS.values() if (t.study, t.physics) == (trial.study, trial.physics))
        errors = (_param_error(records, t) for t in peers if t == trial or is_ours(t))
        return min((error for error in errors if error is not None), default=None)

    return {
        "APHYNITY forecasts better than its physics alone": against(_mse, alone),
        "It forecasts better than the data-driven baselines": against(_mse, rivals),
        "It identifies parameters better than its physics alone": against(_param_error, alone),
        "Its residual is smaller with complete physics": against(
            _norm, [(replace(t, physics="complete"), t) for t in incomplete]
        ),
        "Penalising the residual improves forecasts": against(_mse, ablated("vanilla")),
        "Penalising the residual improves parameters": against(_param_error, ablated("vanilla")),
        "Trajectories supervise better than derivatives": against(_mse, ablated("derivative")),
        "An adaptive λ forecasts better than a fixed one": against(_mse, ablated("fixed-lambda")),
        "Our APHYNITY rows forecast better than the paper's": [
            (t.name, *_beside_paper(records, paper, t)) for t in hybrids
        ],
        "Our best row identifies parameters better than the paper's APHYNITY": [
            (t.name, best_error(t), fmean(map(_number, printed.split(","))))
            for t in hybrids
            if (printed := paper[t.name]["param_error_percent"])
        ],
    }


def _mse(records: Records, trial: Trial) -> float | None:
    seeds = finished(records, trial.name)
    return 10 ** fmean(float(one["log10_mse"]) for one in seeds) if seeds else None


def _param_error(records: Records, trial: Trial) -> float | None:
    errors = [
        e for one in finished(records, trial.name) for e in one["param_error_percent"].values()
    ]
    return fmean(abs(float(error)) for error in errors) if errors else None


def _norm(records: Records, trial: Trial) -> float | None:
    seeds = finished(records, trial.name)
    return fmean(float(one["residual_norm"]) for one in seeds) if seeds else None


def _beside_paper(records: Records, paper: Paper, trial: Trial) -> tuple[float | None, float]:
    base = math.e if trial.system == PENDULUM else 10.0
    ours, theirs = _mse(records, trial), base ** _number(paper[trial.name]["log_mse"])
    if trial.system == REACTION_DIFFUSION:
        return ours, theirs
    true = replace(trial, physics="true", residual=None)
    ours_true, theirs_true = _mse(records, true), base ** _number(paper[true.name]["log_mse"])
    return ours / ours_true if ours is not None and ours_true else None, theirs / theirs_true


def _number(printed: str) -> float:
    """The mean in a cell such as "-5.10 ± 0.21" or "period 5.0 ± 1.8"."""
    return float(printed.partition("±")[0].split()[-1])
