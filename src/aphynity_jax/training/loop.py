"""The host loop: members that share a plan walk through its epochs together."""

from collections.abc import Callable, Iterator, Sequence

from aphynity_jax.training.devices import Placement
from aphynity_jax.training.epochs import gradient_epoch
from aphynity_jax.training.member import Member
from aphynity_jax.training.plan import Stage
from aphynity_jax.training.polish import polish_epoch, refit
from aphynity_jax.training.selection import review
from aphynity_jax.training.stages import open_stage

Report = Callable[[Stage, float], None]


def train(
    members: Sequence[Member], done: int, placement: Placement, report: Report
) -> Iterator[tuple[int, list[Member]]]:
    """Go on after `done` epochs. After each, yield the count and the members, to be saved.

    `report` is told the stage, and the share of an epoch that has passed since it was last called.
    """
    stages, members = members[0].course.stages, list(members)
    epochs = [(i, epoch) for i, stage in enumerate(stages) for epoch in range(stage.epochs)]
    for row, position in enumerate(epochs[done:], start=done):
        stage = stages[position[0]]
        report(stage, 0.0)
        if position[1] == 0:
            members = [open_stage(member, stage) for member in members]
        active = [not member.state.stopped for member in members]
        if stage.steps and any(active):
            stepped = gradient_epoch(
                members, stage, position, placement, lambda share, s=stage: report(s, share)
            )
            members = [
                _review_steps(member, stage, row, loss) if on else member
                for on, (member, loss) in zip(active, stepped, strict=True)
            ]
        else:
            members = [
                _polish_epoch(member, stage, row) if on else member
                for on, member in zip(active, members, strict=True)
            ]
            report(stage, 1.0)
        yield row + 1, members


def _review_steps(member: Member, stage: Stage, row: int, loss: float) -> Member:
    if member.progress.diverged:
        return member
    if member.train.estimated:
        solution = member.follow(member.stage_model(stage), member.state.weights, stage.window, 1)
        member = member.updated(train_states=solution.track.states)
    return review(member, stage, row, loss)


def _polish_epoch(member: Member, stage: Stage, row: int) -> Member:
    if stage.refit:
        return refit(member, stage)
    member, loss = polish_epoch(member, stage)
    return review(member, stage, row, loss)
