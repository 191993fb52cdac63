import aphynity_jax as ap

physics, data = ap.read_petab("tutorials/petab/problem.yaml", guesses={"on": 0.3})
result = ap.fit(physics, data, residual=None)
print(result.table().iloc[:, :3].round(2))
