"""Is the spring's drag linear in its velocity, or quadratic?"""

import aphynity_jax as ap


def spring_with(drag):
    def field(t, x, u, params):
        force = u[0] - params["stiffness"] * x[0] - params["drag"] * drag(x[1])
        return [x[1], force / params["mass"]]

    guesses = {"stiffness": 2.0, "mass": 1.0, "drag": 0.5}
    return ap.Physics(field, ("x", "v"), inputs=("force",), params=guesses)


candidates = {"linear": spring_with(lambda v: v), "quadratic": spring_with(lambda v: v * abs(v))}
data = ap.read_data("tutorials/spring.csv", candidates["linear"])
results = {name: ap.fit(physics, data, residual=None) for name, physics in candidates.items()}
ranking = ap.compare(results, data)
print(ranking[["behind", "standard_error", "verdict"]].round(1))
print(ranking.attrs["summary"])
