import numpy as np

import aphynity_jax as ap


def field(t, x, u, p):  # A room and its wall. Time is in hours, and the heating in kW.
    (wall, air), (outside, heating) = x, u
    inward = (wall - air) / p["Ri"]
    return [((outside - wall) / p["Ro"] - inward) / p["Cw"], (inward + heating) / p["Ci"]]


guesses = {"Ro": 8.0, "Ri": 3.0, "Cw": 6.0, "Ci": 0.6}
physics = ap.Physics(
    field,
    ("wall", "air"),
    inputs=("outside", "heating"),
    observed=("air",),
    initial={"wall": 20.0},
    params={name: ap.Param(guess, lower=0.0) for name, guess in guesses.items()},
)
log = ap.read_data("tutorials/building.csv", physics)
result = ap.fit(physics, log.rows(0, 480), residual=None)
print(result.metrics["noise_model"]["kind"], result.table().iloc[:, :3].round(2), sep="\n")

air = log[0].x[480:]
for rows in (1, 6, 24):
    (run,) = result.filter(log, ahead=rows)
    error = np.sqrt(np.mean((run.observed[480:] - air) ** 2))
    held = np.mean((run.low[480:] < air) & (air < run.high[480:]))
    print(f"{rows / 2:4} h ahead: error {error:.2f} °C, band holds {held:.2f}")
