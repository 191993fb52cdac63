"""Accuracy and cost on stiff, noisy and gappy fields: `python -m benchmarks.fields FOLDER`.

The folder holds kuramoto_sivishinky.mat, kdv.mat and burgers.mat of PDE-FIND (Rudy et al.), at any
depth. Every fit has the default settings, guesses that are 40 % off, and a process of its own.
Noise is a share of the field's standard deviation.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.integrate import solve_ivp
from scipy.io import loadmat

import aphynity_jax as ap
from benchmarks.isolation import Figures, isolated, peak_bytes

TERMS: dict[str, Callable[[ap.Grid, Array], Array]] = {
    "u*u_x": lambda grid, u: u * grid.derivative(u),
    "u_xx": lambda grid, u: grid.laplacian(u),
    "u_xxx": lambda grid, u: grid.derivative(u, n=3),
    "u_xxxx": lambda grid, u: grid.derivative(u, n=4),
}
EQUATIONS = {
    "kuramoto_sivishinky": {"u*u_x": -1.0, "u_xx": -1.0, "u_xxxx": -1.0},
    "kdv": {"u*u_x": -6.0, "u_xxx": -1.0},
    "burgers": {"u*u_x": -1.0, "u_xx": 0.1},
    "plane": {"u_xx": 0.002, "u": 1.0, "u**2": -1.0},
}


class Case(NamedTuple):
    """`omitted` are the terms that the physics lacks, and `gaps` is the share of missing values."""

    equation: str
    noise: float
    omitted: tuple[str, ...] = ()
    gaps: float = 0.0


CASES = {
    "ks": Case("kuramoto_sivishinky", 0.0),
    "ks-1": Case("kuramoto_sivishinky", 0.01),
    "kdv-1": Case("kdv", 0.01),
    "kdv-10": Case("kdv", 0.1),
    "kdv-term": Case("kdv", 0.05, ("u*u_x",)),
    "burgers-term": Case("burgers", 0.05, ("u*u_x",)),
    "plane-term": Case("plane", 0.02, ("u", "u**2"), 1 / 3),
}


def plane(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
    """Fisher's equation on a periodic 64 by 64 grid, by SciPy with spectral derivatives."""
    waves = 2 * np.pi * np.fft.fftfreq(64, 1 / 64)
    squares, t = waves**2 + waves[:, None] ** 2, np.linspace(0, 3, 31)
    bumps = np.fft.ifft2(np.fft.fft2(rng.normal(size=(64, 64))) * np.exp(-squares / 800)).real

    def rate(_: float, flat: np.ndarray) -> np.ndarray:
        diffusion = np.fft.ifft2(-squares * np.fft.fft2(flat.reshape(64, 64))).real.ravel()
        return EQUATIONS["plane"]["u_xx"] * diffusion + flat * (1 - flat)

    start = 1 / (1 + np.exp(1.5 - 1.5 * bumps / bumps.std()))
    solution = solve_ivp(rate, t[[0, -1]], start.ravel(), t_eval=t, rtol=1e-8, atol=1e-10)
    return t, solution.y.T.reshape(-1, 64, 64), 1 / 64


def recorded(folder: Path, equation: str) -> tuple[np.ndarray, np.ndarray, float]:
    """The times, the frames and the spacing."""
    if (path := next(folder.rglob(f"{equation}.mat"), None)) is None:
        raise SystemExit(f"{folder} holds no {equation}.mat. Get it from PDE-FIND's repository.")
    found = loadmat(path)
    t, frames = found.get("t", found.get("tt")), found.get("usol", found.get("uu"))
    return t.ravel(), frames.real.T, float(np.diff(found["x"].ravel()).mean())


def problem(name: str, folder: Path, seed: int) -> tuple[ap.Physics, ap.Trajectories]:
    case, rng = CASES[name], np.random.default_rng(seed)
    t, frames, spacing = plane(rng) if case.equation == "plane" else recorded(folder, case.equation)
    frames = frames + case.noise * frames.std() * rng.normal(size=frames.shape)
    frames[rng.random(frames.shape) < case.gaps] = np.nan
    grid = ap.Grid(spacing, "periodic", order=4)
    known = [item for item in EQUATIONS[case.equation].items() if item[0] not in case.omitted]

    def field(t: Array, x: Array, u: Array, params: dict[str, Array]) -> Array:
        first, *rest = (params[term] * TERMS[term](grid, x[..., 0]) for term, _ in known)
        return sum(rest, first)[..., None]

    guesses = {term: value * (1 + 0.4 * (-1) ** i) for i, (term, value) in enumerate(known)}
    physics = ap.Physics(field, ("u",), params=guesses, grid=grid)
    return physics, ap.read_data({"t": t, "x": frames[None, ..., None]}, physics)


def measure(name: str, folder: Path, seed: int) -> Figures:
    case, (physics, data) = CASES[name], problem(name, folder, seed)
    began, cpu = time.perf_counter(), time.process_time()
    warnings.simplefilter("ignore", ap.AphynityWarning)
    result = ap.fit(physics, data, ap.Residual() if case.omitted else None, seed=seed)
    found, said = dict(result.params), list(result.warnings)
    if case.omitted:
        explanation = ap.explain(result)
        found = explanation.params | explanation.terms.get("u", {})
        said += explanation.warnings
    truth = EQUATIONS[case.equation]
    return {
        "errors": {
            term: f"{found.get(term, 0) / truth[term] - 1:+.3%}" if term in truth else "spurious"
            for term in truth | found
        },
        "step": f"{result.metrics['solver']} with {result.metrics['substeps']} sub-steps",
        "seconds": round(time.perf_counter() - began),
        "CPU seconds": round(time.process_time() - cpu),
        "GB": round(peak_bytes() / 1e9, 1),
        "warnings": said,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the files of PDE-FIND are")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seed", type=int, default=0, help="of the noise and the networks")
    args = parser.parse_args()
    for name in args.only:
        print(name, isolated("fields.measure", name, args.folder, args.seed), flush=True)


if __name__ == "__main__":
    main()
