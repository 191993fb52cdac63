"""From the user's data to the tables that train and validate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aphynity_jax.data.splits import limit, split, thin
from aphynity_jax.data.survey import Survey, activity, survey
from aphynity_jax.data.timeline import Timeline, tabulate, usual_longest_step
from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError
from aphynity_jax.models.physics import Physics, measures_every_state
from aphynity_jax.training.settings import Settings

_COMFORTABLE_ROWS = 4096
_ESTIMATED_GRID_VALUES = 2**19
_LONGEST_WINDOW = 2**15
_LONGEST_GRID_WINDOW = 32


@dataclass(frozen=True, eq=False)
class Split:
    """
    Attributes:
        train: What is fitted.
        validation: What stops and selects; None where nothing needs it.
        whole: Both together, where the data are so few that a fit should end on all of them.
        survey: Of the training rows.
        estimated: Whether states are estimated, and not read from the observations.
        ladder: Window lengths, each about four times the last.
        longest_step: The longest interval that the sub-steps are chosen for.
    """

    train: Timeline
    validation: Timeline | None
    whole: Timeline | None
    survey: Survey
    estimated: bool
    window_lengths: tuple[int, ...]
    longest_step: float

    @cached_property
    def activity(self) -> np.ndarray:
        return activity(self.train, self.survey.spread)


def arrange(
    physics: Physics,
    data: Trajectories,
    validation: Trajectories | None,
    settings: Settings,
    *,
    hold_out: bool,
    by_run: bool,
) -> Split:
    """With `hold_out`, a part of `data` validates unless `validation` is given."""
    linear = settings.input_interpolation == "linear"
    step = usual_longest_step(data)
    if settings.integrator().adaptive:
        step = np.inf
    train = tabulate(data, linear, step, cut=True)
    held = None if validation is None else tabulate(validation, linear, step, cut=True)
    everything = None
    if held is None and hold_out:
        if len(train) <= _COMFORTABLE_ROWS and not data.grid_shape and settings.polish:
            everything = train
        train, held = split(train, by_run)
    if held is not None and held.opens.all():
        raise AphynityError("No two rows of the validation data follow each other. Give more.")
    if held is not None and not data.grid_shape and _unmeasured(held):
        raise AphynityError(
            "The validation rows hold no measurement. Drop the empty rows at the end of the data, "
            "or give validation data."
        )

    found, gridded = survey(train), bool(data.grid_shape)
    whole = measures_every_state(physics)
    from_data = not settings.tuned or settings.objective.supervision == "derivative"
    estimated = not from_data and (not gridded or found.noisy)
    if not estimated and not (whole and _complete(train) and (held is None or _complete(held))):
        if from_data:
            raise AphynityError(
                "Derivative supervision and tuned=False start from measured states, so they need "
                "every state in every row, with no gaps. Use the default settings for these data."
            )
        estimated = True

    if estimated:
        stride = min(-(-len(train) // _COMFORTABLE_ROWS), int(found.lag * found.density / 16))
        most = settings.max_rows
        if gridded:
            stride, most = 1, min(most, max(_ESTIMATED_GRID_VALUES // train.row_size, 64))
        if stride > 1 and settings.window is None:
            train, held = thin(train, stride), held and thin(held, stride)
            found = survey(train)
        train, held = limit(train, most), held and limit(held, max(most // 4, 16))
    longest_step = float(np.diff(train.t)[~train.opens[1:]].max())
    window_lengths = _ladder(physics, train, found, estimated, settings)
    if not estimated or (everything and len(everything) > settings.max_rows):
        everything = None
    longest_step = longest_step if step < np.inf else step
    return Split(train, held, everything, found, estimated, window_lengths, longest_step)


def _unmeasured(table: Timeline) -> bool:
    return bool(np.isnan(table.observations(np.flatnonzero(~table.opens))).all())


def _complete(table: Timeline) -> bool:
    runs = (run.x for run in table.data)
    return bool((table.source >= 0).all()) and not any(np.isnan(np.min(x)) for x in runs)


def _ladder(
    physics: Physics, table: Timeline, found: Survey, estimated: bool, settings: Settings
) -> tuple[int, ...]:
    longest = int(np.max(table.stretches[1] - table.stretches[0]))
    first = 1
    if estimated:
        # Enough observations to settle a start, and enough time for the dynamics to show.
        unknown = len(physics.states) / len(physics.observed) / found.density
        first = int(max(4 * unknown, min(2 * found.lag * (2 if physics.hidden else 1), 128), 4))
    if not settings.tuned:
        first = longest
    if table.data.grid_shape and estimated:
        first = min(first, int(8 / found.density))
    lengths = [min(settings.window or first, longest)]
    top = min(longest, _LONGEST_GRID_WINDOW if table.data.grid_shape else _LONGEST_WINDOW)
    while settings.tuned and lengths[-1] < top:
        lengths.append(top if 6 * lengths[-1] >= top else 4 * lengths[-1])
    return tuple(lengths)
