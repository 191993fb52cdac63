"""The host loop: members that share a plan walk through its epochs together."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from aphynity_jax.inference.least_squares import minimise
from aphynity_jax.inference.physics_fit import starts_absorb_model_error
from aphynity_jax.inference.problem import Problem
from aphynity_jax.training.devices import Placement
from aphynity_jax.training.epochs import gradient_epoch
from aphynity_jax.training.fit_state import FitState
from aphynity_jax.training.network_rounds import least_squares_epoch, refit
from aphynity_jax.training.schedule import Stage
from aphynity_jax.training.selection import review
from aphynity_jax.training.stages import open_stage

Report = Callable[[Stage, float], None]


def train(
    members: Sequence[FitState], done: int, placement: Placement, report: Report
) -> Iterator[tuple[int, list[FitState]]]:
    """Go on after `done` epochs. After each, yield the count and the members, to be saved.

    `report` is told the stage, and the share of an epoch that has passed since it was last called.
    """
    stages, members = members[0].plan.stages, list(members)
    epochs = [(i, epoch) for i, stage in enumerate(stages) for epoch in range(stage.epochs)]
    for row, position in enumerate(epochs[done:], start=done):
        stage = stages[position[0]]
        report(stage, 0.0)
        if position[1] == 0:
            members = placement.each(partial(open_stage, stage=stage), members)
        active = [i for i, member in enumerate(members) if not member.state.stopped]
        if stage.steps and active:
            # Those that have stopped ride along, so that the compiled shapes stay the same.
            step = partial(gradient_epoch, stage=stage, position=position, placement=placement)
            stepped = placement.in_groups(step, members, partial(report, stage))
            going, losses = zip(*(stepped[i] for i in active), strict=True)
            ended = placement.each(partial(_review_steps, stage, position[1], row), going, losses)
        else:
            ended = placement.each(
                partial(_least_squares_epoch, stage, row), [members[i] for i in active]
            )
            report(stage, 1.0)
        changed = dict(zip(active, ended, strict=True))
        members = [changed.get(i, member) for i, member in enumerate(members)]
        yield row + 1, members


def _review_steps(stage: Stage, epoch: int, row: int, member: FitState, loss: float) -> FitState:
    if member.progress.diverged:
        return member
    if member.train.estimated and epoch + 1 >= stage.measured_epochs:
        length = member.plan.rows.in_intervals(stage.window)
        estimate = member.follow(member.stage_model(stage), member.state.weights, length, 1)
        member = member.updated(noise=estimate.model.scales.noise)
        if not starts_absorb_model_error(estimate):
            member = member.updated(train_states=estimate.track.states)
    elif member.train.table.data.grid_shape and member.state.weights["runs"].size:
        member = _with_runs_refitted(member, stage)
    return review(member, stage, row, loss)


def _with_runs_refitted(member: FitState, stage: Stage) -> FitState:
    """A grid's batch holds so few runs that gradient steps hardly reach each one's parameters."""
    if not (member.plan.settings.tuned and "runs" in stage.free):
        return member
    problem = Problem.tiled(member.stage_model(stage), member.train, stage.window)
    estimate = minimise(problem, member.state.weights, ("runs",), steps=2)
    return member.updated(weights=estimate.weights)


def _least_squares_epoch(stage: Stage, row: int, member: FitState) -> FitState:
    if stage.refit:
        return refit(member, stage)
    member, loss = least_squares_epoch(member, stage)
    return review(member, stage, row, loss)
