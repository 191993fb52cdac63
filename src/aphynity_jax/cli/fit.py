"""Fit a model to data, and write a run folder.

MODEL.py is Python, and is run: use only a file that you trust. It defines `physics`, and may define
`residual`, `encoder` and `settings`. Flags take the place of its settings. A PEtab problem's
YAML file stands for both MODEL.py and DATA.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from aphynity_jax.cli.data_options import Reading, add_data_options, read_options
from aphynity_jax.cli.explain import show_explanation_of_fit
from aphynity_jax.cli.job_options import add_job_options, join_job
from aphynity_jax.cli.runtime import set_up_jax
from aphynity_jax.cli.settings_options import add_settings_options, settings_from
from aphynity_jax.errors import AphynityError

if TYPE_CHECKING:
    from aphynity_jax.data.trajectories import Trajectories
    from aphynity_jax.runs.result import Result


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL.py", type=Path, help="the model file; see `aphynity example`")
    add("data", metavar="DATA", nargs="*", help="tables, workbooks or files of arrays")
    add("--out", metavar="RUN", required=True, help="the folder to write")
    add("--validation", metavar="DATA", nargs="+", help="held-out data (default: a fifth of DATA)")
    add("--seed", type=int, default=0, metavar="N", help="of the networks and batches (default: 0)")
    add("--resume", action="store_true", help="go on with a fit that was cut short")
    add("--overwrite", action="store_true", help="replace the run in RUN")
    add("--no-augment", action="store_true", help="fit the physics alone")
    add("--no-explain", action="store_true", help="do not explain a confounded parameter")
    add("--plot", metavar="FILE", type=Path, help="a .png, .svg or .pdf of the fit, with bands")
    add_data_options(parser)
    add_settings_options(parser)
    add_job_options(parser)


def run(args: argparse.Namespace, train: Callable[..., "Result"] | None = None) -> None:
    """`train` takes the place of `fit`."""
    join_job(args)
    from aphynity_jax.cli.model_file import citing, read_model_file
    from aphynity_jax.cli.outputs import check_plot
    from aphynity_jax.petab.problem import write_tables
    from aphynity_jax.readers.read import read_data
    from aphynity_jax.reporting.summary import print_summary
    from aphynity_jax.runs.folder import PETAB_TABLES, RunFolder
    from aphynity_jax.runs.model_source import Origin
    from aphynity_jax.training.fit import fit

    check_plot(args.plot)
    set_up_jax()
    model, reading = read_model_file(args.model), read_options(args)
    settings = settings_from(args, model.settings)
    if bool(args.data) == (model.data is not None):
        raise AphynityError("Give MODEL.py and then DATA, or a PEtab problem's YAML file alone.")
    data = model.data or read_data(args.data, model.physics, **reading)
    alike: Reading = {**reading, "units": dict(data.units)}
    validation = read_data(args.validation, model.physics, **alike) if args.validation else None
    folder = RunFolder(RunFolder.of(args.out).path, Origin(model.sources, reading))
    with citing(args.model):
        result = (train or fit)(
            model.physics,
            data,
            None if args.no_augment else model.residual,
            validation=validation,
            encoder=model.encoder,
            settings=settings,
            seed=args.seed,
            explain=not args.no_explain,
            out=folder,
            resume=args.resume,
            overwrite=args.overwrite,
            progress=True,
        )
    if folder.finished_by_another_release():
        print_summary(result)
        return
    if model.data is not None:
        predicted = [run.observed for run in result.predict(data)]
        write_tables(
            args.model, result.params, predicted, [folder.path / name for name in PETAB_TABLES]
        )
    if "explanation" in result.metrics:
        with citing(args.model):
            show_explanation_of_fit(result, folder.path)
    report(result, validation or data, folder.path, args.plot)


def report(result: "Result", data: "Trajectories", folder: Path, plot: Path | None = None) -> None:
    """Print a saved run's table, and draw its plots."""
    import jax

    from aphynity_jax.reporting.plots import plot_forecast, plot_functions, plot_history
    from aphynity_jax.reporting.summary import print_summary, starts_that_agree
    from aphynity_jax.runs.folder import FORECAST_PLOT, FUNCTIONS_PLOT, HISTORY_PLOT, STARTS_PLOT

    if jax.process_index() != 0:
        return
    print_summary(result)
    print(f"Saved in {folder}")
    plot_history(result, folder / HISTORY_PLOT)
    if "functions" in result.metrics:
        plot_functions(result, folder / FUNCTIONS_PLOT)
    if starts_that_agree(result):
        result.plot_starts(folder / STARTS_PLOT)
    plot_forecast(result, data, folder / FORECAST_PLOT, _warmup(result, data))
    if plot is not None:
        result.plot(out=plot)


def _warmup(result: "Result", data: "Trajectories") -> int:
    """Rows enough to set what one row does not hold."""
    from aphynity_jax.model.physics import measures_every_state

    fitted, physics = result._fitted, result.physics
    if fitted.model.encoder is not None:
        return fitted.model.encoder.frames
    if measures_every_state(physics) and not (fitted.model.local_size or fitted.estimated):
        return 1
    return max(min(fitted.window_lengths[0] + 1, max(map(len, data)) // 4), 1)
