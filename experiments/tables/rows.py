"""The rows of each table: the paper's in the paper's order, then ours."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from experiments.trial import PENDULUM, REACTION_DIFFUSION, RESIDUALS, SYSTEMS, WAVE, Trial

_SYMBOLS = {REACTION_DIFFUSION: ("a, b", "k"), WAVE: ("c", "k"), PENDULUM: ("ω₀", "α")}
_BASELINES = {"predrnn": "PredRNN++", "nbeats": "N-BEATS", "dgm": "Deep Galerkin Method"}
_ABLATIONS = {
    "vanilla": "vanilla augmentation",
    "derivative": "derivative supervision",
    "fixed-lambda": "fixed λ",
}
_CONTROL = "gradient-steps"
# These leave the method whole, and change only its schedule.
_SCHEDULES = {_CONTROL: "by gradient steps alone", "unstopped": "without early stopping"}


@dataclass(frozen=True)
class Table:
    title: str
    rows: tuple[Trial, ...]


def paper_model(system: str, physics: str, varying: bool = False) -> Trial:
    """APHYNITY with the paper's single network."""
    return Trial(system, physics, RESIDUALS[system][0], varying=varying)


def control_of(trial: Trial) -> Trial:
    """The row that differs from an ablation in nothing else.

    A grid's ConvNet is trained by gradient steps in any case.
    """
    return replace(trial, ablation=_CONTROL if trial.system == PENDULUM else None)


def printed_as(trial: Trial) -> Trial:
    """The row of the paper to which it answers."""
    return replace(trial, ablation=None) if trial.ablation in _SCHEDULES else trial


def is_ours(trial: Trial) -> bool:
    narrowed = trial.residual not in (None, RESIDUALS[trial.system][0])
    return narrowed or trial.stencil != 2 or not trial.encoder


def describe(trial: Trial) -> str:
    """The row's label, in the paper's words."""
    known, missing = _SYMBOLS[trial.system]
    kind = "ODE" if trial.system == PENDULUM else "PDE"
    symbols = f"({known}, {missing})" if trial.physics == "complete" else f"({known})"
    if trial.baseline:
        return _BASELINES[trial.baseline] + f" {symbols}" * (trial.physics != "none")
    names = {"none": "Neural ODE", "true": f"True {kind}", "hamiltonian": "Hamiltonian"}
    name = names.get(trial.physics, f"Param {kind} {symbols}")
    if trial.ablation in _SCHEDULES:
        return f"APHYNITY {name}, {_SCHEDULES[trial.ablation]}"
    if trial.ablation:
        return f"{name}, {_ABLATIONS[trial.ablation]}"
    name = "APHYNITY " * bool(trial.residual and trial.physics != "none") + name
    if not is_ours(trial):
        return name
    changes = (
        f"{trial.residual} residual" * (trial.residual not in (None, RESIDUALS[trial.system][0])),
        "fourth-order stencil" * (trial.stencil == 4),
        "least squares for each run" * (not trial.encoder),
    )
    return f"Ours: {', '.join([name, *filter(None, changes)])}"


def _families(system: str) -> tuple[str, ...]:
    return ("hamiltonian",) * (system == PENDULUM) + ("incomplete", "complete", "true")


def _comparison(system: str, varying: bool) -> Iterator[Trial]:
    row = partial(Trial, system, varying=varying)
    yield paper_model(system, "none", varying)
    if system == REACTION_DIFFUSION and not varying:
        yield row("none", baseline="predrnn")
    if system == PENDULUM and varying:
        yield row("none", baseline="nbeats")
    for family in _families(system):
        yield row(family)
        if system == PENDULUM and not varying and family in ("incomplete", "complete"):
            yield row(family, baseline="dgm")
        yield paper_model(system, family, varying)


def _main() -> Iterator[Trial]:
    for system in SYSTEMS:
        yield from _comparison(system, varying=False)
        yield Trial(system, residual="tiered")
        if system == WAVE:
            yield Trial(system, residual="tiered", stencil=4)
            yield Trial(system, "complete", stencil=4)
        else:
            yield Trial(system, residual=RESIDUALS[system][1])


def _ablations(*kinds: str) -> Iterator[Trial]:
    for system in SYSTEMS:
        for family in _families(system):
            if (system, family, kinds) != (WAVE, "true", ("vanilla",)):
                whole = paper_model(system, family)
                yield from (replace(whole, ablation=kind) for kind in kinds)
                yield from dict.fromkeys([control_of(whole), whole])


def _varying(system: str) -> Table:
    ours = partial(Trial, system, varying=True, stencil=4 if system == WAVE else 2)
    # Only an encoder can tell a residual the friction of each swing.
    narrow = ours(residual=RESIDUALS[system][1], encoder=system == PENDULUM)
    rows = (*_comparison(system, varying=True), narrow, ours("complete", encoder=False))
    return Table(f"Varying parameters: {system}", rows)


TABLES = {
    "main": Table("Main comparison", tuple(_main())),
    "vanilla": Table("Ablation: no penalty on the residual", tuple(_ablations("vanilla"))),
    "ablations": Table(
        "Ablations: supervision and λ", tuple(_ablations("derivative", "fixed-lambda"))
    ),
    **{f"{system}-varying": _varying(system) for system in SYSTEMS},
}
ROWS = {trial.name: trial for table in TABLES.values() for trial in table.rows}
# It is in no table, since it says something only of the `paper` preset.
UNSTOPPED = replace(paper_model(PENDULUM, "incomplete"), ablation="unstopped")
NAMED = ROWS | {UNSTOPPED.name: UNSTOPPED}
