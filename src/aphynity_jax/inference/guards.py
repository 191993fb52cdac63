"""The numerical guards and budgets that can change a fit. docs/method.md says how each reports."""

# In standard deviations of the data. A prediction farther out has blown up: it costs what it would
# at this distance and has no slope, so one window cannot drown the others.
BLOW_UP = 30.0
# Likewise. A model with such errors lacks something, or follows chaos past its horizon.
POOR_ERROR = 0.3
# Likewise. Smaller errors are within reach of a solver's or a stencil's, so their pattern is no
# sign of missing physics.
NUMERICAL_ERROR = 1e-3
# Likewise. The lowest noise level, a hundred times single precision's rounding.
NOISE_FLOOR = 1e-5
# The prior on a hidden start, in standard deviations of that state.
HIDDEN_START_SD = 3.0
# Least squares costs the square of this for each observation. Larger networks take gradient steps.
MOST_LEAST_SQUARES_WEIGHTS = 2000
# Of states times weights. For each row, a Gram matrix costs that times the weights, and a step by
# conjugate gradients a fixed multiple of the weights. From here on, the second is the cheaper.
MOST_JACOBIAN_VALUES = 12_000
# Such steps resolve a few hundred directions, so a much wider network takes gradient steps.
MOST_WEIGHTS_OF_A_STATE = 200
# On a grid, each weight costs a simulation.
MOST_GRID_WEIGHTS = 256
# The most values of a grid in one least-squares problem, where its states are read from the data.
GRID_VALUES = 2**19
# Likewise, where its starts are estimated through a residual, which costs ten times the physics.
NETWORK_GRID_VALUES = 2**15


# In nats. Starting points that end so near the best have reached its optimum.
SAME_OPTIMUM = 1.0

# Past this share, the residual widens a parameter's uncertainty more than tenfold.
CONFOUNDED = 0.99


STIFF = (
    "The equations are stiff, so the fit changed to the adaptive solver Rodas5P. To go straight "
    "to it, pass --solver rodas5p, or Physics(..., stiff=True)."
)
