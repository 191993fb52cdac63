"""A search from many starting points, beside libroadrunner with SciPy's least squares.

Both get the same points and every core, and compile their model within the time. Neither finds
intervals. The peer takes only problems of one period, with no rest and no events.
"""

import argparse
import multiprocessing
import time
import warnings
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import sympy
from scipy.optimize import least_squares

import aphynity_jax as ap
from aphynity_jax.inference.guards import SAME_OPTIMUM
from aphynity_jax.inference.physics_fit import starting_points
from aphynity_jax.kernels.machine import usable_cores
from aphynity_jax.petab.formulas import TIME
from aphynity_jax.petab.problem import translated
from aphynity_jax.petab.sbml import equations_of
from aphynity_jax.training.set_up import set_up, with_solver_for
from aphynity_jax.training.training import Training
from benchmarks.isolation import peak_bytes
from benchmarks.petab_problems import guessed

# Keeps 2 log(sd) positive, so that it can be the square of an error.
_OFFSET = 50.0


class Peer:
    def __init__(self, path: Path) -> None:
        import libsbml
        import roadrunner

        roadrunner.Logger.disableLogging()
        self.tables = tables = translated(path).tables
        model = equations_of(tables.document)
        self.runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(tables.document))
        self.free = [name for name, one in tables.parameters.items() if one.estimated]
        own = [tables.parameters[name] for name in self.free]
        self.log = np.array([one.scale == "log" for one in own])
        self.bounds = [self.scaled(np.array([one[i] for one in own])) for i in (1, 2)]
        fixed = {name: one.nominal for name, one in tables.parameters.items() if not one.estimated}
        states = list(model.rates)
        self.runner.timeCourseSelections = self.states = [f"[{name}]" for name in states]
        self.constants = self.runner.model.getGlobalParameterIds()
        self.constants = [name for name in self.constants if name in model.initial]
        self.runs = []
        for name in dict.fromkeys(one.experiment for one in tables.measurements):
            (period,) = tables.experiments[name]
            rows = [one for one in tables.measurements if one.experiment == name]
            first = model.initial | model.rules | fixed | period.changes

            def function(
                formulas: list[sympy.Basic], *read: str, first: dict[str, sympy.Basic] = first
            ) -> np.ufunc:
                known = {sympy.Symbol(n): v for n, v in first.items() if n not in read}
                found = sympy.Tuple(*formulas)
                while found.free_symbols & known.keys():
                    found = found.xreplace(known)
                return sympy.lambdify([*map(sympy.Symbol, read)], found)

            kinds = list(dict.fromkeys((one.formula, one.noise) for one in rows))
            times = np.unique([0.0, *(one.time for one in rows)])
            self.runs.append(
                (
                    function([*map(sympy.Symbol, (*self.constants, *states))], *self.free),
                    function(
                        [one for pair in kinds for one in pair], *self.free, *states, TIME.name
                    ),
                    times,
                    np.array([2 * kinds.index((one.formula, one.noise)) for one in rows]),
                    np.searchsorted(times, [one.time for one in rows]),
                    np.array([one.value for one in rows]),
                    np.array([one.family == "lognormal" for one in rows]),
                )
            )

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.log, np.log10(np.maximum(values, 1e-300)), values)

    def errors(self, z: np.ndarray) -> np.ndarray:
        """Half their squares is minus the log-likelihood, less a constant."""
        values, found = np.where(self.log, 10.0**z, z), []
        for first, read, times, kind, row, measured, by_ratio in self.runs:
            self.runner.reset()
            for name, value in zip((*self.constants, *self.states), first(*values), strict=True):
                self.runner[name] = float(value)
            try:
                states = np.asarray(self.runner.simulate(times=times))
            except RuntimeError:
                states = np.full((len(times), len(self.states)), np.nan)
            table = np.array(
                np.broadcast_arrays(times, *read(*values, *states.T, times))[1:], float
            )
            y, sd = table[kind, row], table[kind + 1, row]
            found += [np.where(by_ratio, np.log(y / measured), y - measured) / sd]
            found += [np.sqrt(2 * np.log(sd * np.where(by_ratio, measured, 1)) + _OFFSET)]
        return np.nan_to_num(np.concatenate(found), nan=1e6).clip(-1e6, 1e6)


_peer = cache(Peer)


@np.errstate(all="ignore")
def _fitted(path: Path, start: np.ndarray) -> float:
    peer = _peer(path)
    z = np.clip(peer.scaled(start), *peer.bounds)
    found = least_squares(
        peer.errors, z, bounds=peer.bounds, diff_step=1e-4, ftol=1e-5, max_nfev=100
    )
    return len(peer.tables.measurements) * (_OFFSET - np.log(2 * np.pi)) / 2 - found.cost


def searched(
    physics: ap.Physics, data: ap.Trajectories, count: int
) -> tuple[Training, float, float]:
    """With the best log-likelihood, and the seconds."""
    began, settings = time.perf_counter(), with_solver_for(physics, ap.Settings(starts=count))
    model, rows = set_up(physics, data, None, None, None, settings)
    with jax.enable_x64():
        training = Training.of(model, rows, settings)
        return training, training.physics_alone[-1].log_likelihood, time.perf_counter() - began


def compared(path: Path, count: int, alone: bool) -> str:
    physics, data = guessed(path)
    training, best, first = searched(physics, data, count)
    if alone:
        return f"{first:.0f} s, best {best:.2f}, {peak_bytes() / 1e9:.1f} GB"
    model, second = training.model, searched(physics, data, count)[2]
    rough = training.physics_fit[-1].log_likelihood
    guesses = {"physics": model.space.coordinates(physics)}
    trials = starting_points(model, guesses, count)
    points = [model.space.flat_values(weights["physics"]) for weights, _ in trials]
    with multiprocessing.get_context("spawn").Pool(usable_cores()) as pool:
        # Neither side's imports or reading of the tables count.
        pool.map(_read, [path] * usable_cores(), 1)
        began = time.perf_counter()
        theirs = np.array(pool.map(partial(_fitted, path), points, 1))
    peer, goal = time.perf_counter() - began, max(best, theirs.max()) - SAME_OPTIMUM
    ours = np.sum(rough - np.array(training.searched) > goal)
    return (
        f"{first:.1f} s ({second:.1f} once compiled), best {best:.2f}, reached by {ours}; "
        f"the peer {peer:.1f} s, best {theirs.max():.2f}, reached by {np.sum(theirs > goal)}"
    )


def _read(path: Path) -> None:
    import roadrunner  # noqa: F401

    translated(path)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.petab_speed", description=__doc__)
    parser.add_argument("problems", type=Path, nargs="+", help="their YAML files")
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("--alone", action="store_true", help="one search, with no peer")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ap.AphynityWarning)
    jax.config.update("jax_enable_compilation_cache", False)
    for path in options.problems:
        print(f"{path.parent.name}: {compared(path, options.starts, options.alone)}", flush=True)


if __name__ == "__main__":
    main()
