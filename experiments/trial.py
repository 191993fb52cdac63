"""What an experiment fits, as plain data. Nothing here loads JAX, so help answers at once."""

from dataclasses import dataclass

PENDULUM, REACTION_DIFFUSION, WAVE = "pendulum", "reaction-diffusion", "wave"
SYSTEMS = (REACTION_DIFFUSION, WAVE, PENDULUM)
FAMILIES = ("incomplete", "complete", "true", "none")
PRESETS = ("tuned", "paper", "tiny")

# The first of each is the paper's single network.
RESIDUALS = {
    PENDULUM: ("mlp", "scoped", "tiered"),
    REACTION_DIFFUSION: ("convnet", "pointwise", "tiered"),
    WAVE: ("convnet", "pointwise", "tiered"),
}


@dataclass(frozen=True)
class Trial:
    """One model of one system.

    Attributes:
        system: One of `SYSTEMS`.
        physics: One of `FAMILIES`, or the pendulum's "hamiltonian".
        residual: One of the system's `RESIDUALS`; None fits the physics alone.
        stencil: The order of the wave's Laplacian.
        ablation: "vanilla", "derivative" or "fixed-lambda"; or "gradient-steps", their control.
            "unstopped" takes early stopping from the `paper` preset.
        varying: Whether each run has parameters of its own.
        encoder: Whether an encoder predicts them. If not, least squares estimates them.
        baseline: "dgm", "predrnn" or "nbeats", which take the place of `fit`.
    """

    system: str
    physics: str = "incomplete"
    residual: str | None = None
    stencil: int = 2
    ablation: str | None = None
    varying: bool = False
    encoder: bool = True
    baseline: str | None = None

    @property
    def study(self) -> str:
        """The data set."""
        return self.system + "-varying" * self.varying

    @property
    def name(self) -> str:
        parts = (
            self.study,
            self.physics,
            self.residual,
            self.baseline,
            self.ablation,
            "stencil4" * (self.stencil == 4),
            "least-squares" * (not self.encoder),
        )
        return "-".join(filter(None, parts))

    @property
    def is_true_model(self) -> bool:
        return self.physics == "true" and self.residual is None

    @property
    def is_told(self) -> bool:
        """Whether it is given each run's parameters, as the paper's Neural ODE on a grid is."""
        return self.physics == "true" or (self.physics == "none" and self.system != PENDULUM)

    @property
    def encodes(self) -> bool:
        return self.varying and self.encoder and not (self.is_told or self.baseline)

    @property
    def has_network(self) -> bool:
        """Without one, the seed decides nothing."""
        return bool(self.residual or self.baseline or self.physics == "hamiltonian" or self.encodes)

    @property
    def horizon(self) -> int:
        """The steps of a scored forecast."""
        if self.system == PENDULUM:
            return 20 if self.varying else 40
        return 25

    @property
    def warmup(self) -> int:
        """The rows that a forecast is given: what an encoder reads, and the starting state."""
        if not self.varying:
            return 1
        return 20 if self.system == PENDULUM else 6

    @property
    def logarithm(self) -> str:
        """The one that the paper's scores of this system are in."""
        return "ln" if self.system == PENDULUM else "log10"
