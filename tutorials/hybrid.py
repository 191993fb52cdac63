import aphynity_jax as ap


def field(t, x, u, params):  # A mass on a spring, pushed by a force. Its drag is left out.
    return [x[1], (u[0] - params["stiffness"] * x[0]) / params["mass"]]


physics = ap.Physics(field, ("x", "v"), inputs=("force",), params={"stiffness": 2.0, "mass": 1.0})
data = ap.read_data("tutorials/spring.csv", physics)
result = ap.fit(physics, data, ap.Residual(reads=("v",), writes=("v",)))
explanation = ap.explain(result)
print(explanation, explanation.table().round(3), sep="\n")
explanation.plot(out="spring.png")
