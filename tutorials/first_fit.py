import aphynity_jax as ap


def field(t, c, u, params):
    return -params["k"] * c  # First-order decay. Is that all?


physics = ap.Physics(field, states=("c",), params={"k": ap.Param(1.0, lower=0.0)})
data = ap.read_data("tutorials/reaction.csv", physics)
result = ap.fit(physics, data, residual=None)
explanation = ap.explain(result)
print(*explanation.equations, explanation.table().round(3), sep="\n")
explanation.plot(out="reaction.png")
