"""F_a: what the learned part of the field may see and change."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import flax.linen as nn

from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.model.networks import MLP, ConvNet, Diagonal, PerState
from aphynity_jax.model.param import as_names
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.terms import Tier

_HIDDEN = (16, 16)


@dataclass(frozen=True)
class Residual:
    """The network that learns what the physics leaves out, and its scope.

    A narrow scope is an assumption about the missing term. It is what lets the data, and not only
    the minimum-norm rule, decide the physical parameters.

    Attributes:
        reads: The states and inputs that it sees. Default: all. A dict gives each state that it
            writes a network of its own, with the names that this one sees.
        writes: The states whose derivatives it adds to. Default: those that the data show
            to lack something.
        pointwise: On a grid, whether it is blind to neighbouring points.
        network: A Flax module from (grid..., reads) to (grid..., writes), both of unit size.
            Default: a small `MLP`, or a `ConvNet` on a grid unless `pointwise` or the data come
            from sensors.

    Example:
        >>> drag = ap.Residual(reads=("v",), writes=("v",))
        >>> mostly_drag = ap.Residual.tiered(drag)
    """

    reads: Iterable[str] | Mapping[str, Iterable[str]] | None = None
    writes: Iterable[str] | None = None
    pointwise: bool = False
    network: nn.Module | None = None
    _narrower: tuple["Residual", ...] = field(default=(), repr=False, kw_only=True)
    _searched: bool = field(default=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.reads, Mapping):
            own = {state: as_names(names, "reads") for state, names in self.reads.items()}
            if self.writes is not None and as_names(self.writes, "writes") != tuple(own):
                raise AphynityError("The keys of `reads` are the states written. Omit `writes`.")
            object.__setattr__(self, "reads", own)
            object.__setattr__(self, "writes", tuple(own))
        for role in ("reads", "writes"):
            if getattr(self, role) is not None and not isinstance(getattr(self, role), Mapping):
                object.__setattr__(self, role, as_names(getattr(self, role), role))
        if self.writes == ():
            raise AphynityError("A residual must write a state. For none, use residual=None.")
        if self.network is not None and not isinstance(self.network, nn.Module):
            raise AphynityError(f"network must be a Flax Linen module, not {self.network!r}.")
        if self.pointwise and isinstance(self.network, ConvNet):
            raise AphynityError("A ConvNet sees its neighbours. Drop pointwise, or use an MLP.")

    @classmethod
    def tiered(cls, narrow: "Residual", full: "Residual | None" = None) -> "Residual":
        """A soft scope: `narrow` is free, and only what `full` adds to it is kept small."""
        full = Residual() if full is None else full
        if narrow._searched or full._searched:
            raise AphynityError("Residual.auto() cannot be a tier. Find the scope, then name it.")
        return replace(full, _narrower=(*tiers_of(narrow), *full._narrower))

    @classmethod
    def auto(cls) -> "Residual":
        """The narrowest scope that fits validation data as well as the full one."""
        return cls(_searched=True)


def tiers_of(residual: Residual | None) -> tuple[Residual, ...]:
    """The single-network residuals that make up `residual`, narrowest first."""
    return () if residual is None else (*residual._narrower, replace(residual, _narrower=()))


def is_searched(residual: Residual | None) -> bool:
    return residual is not None and residual._searched


def settle(
    residual: Residual | None,
    physics: Physics,
    boundary: str | tuple[str, ...] | None,
    sensors: bool = False,
) -> tuple[Tier, ...]:
    """Check the names and fill in the defaults. `boundary` is None for an ODE."""
    if residual is not None and not isinstance(residual, Residual):
        raise AphynityError(f"residual must be a Residual or None, not {residual!r}.")
    tiers = enumerate(tiers_of(residual))
    return tuple(_settle_one(one, physics, boundary, sensors, k) for k, one in tiers)


def _settle_one(
    residual: Residual,
    physics: Physics,
    boundary: str | tuple[str, ...] | None,
    sensors: bool,
    index: int,
) -> Tier:
    readable = (*physics.states, *physics.inputs)
    reads = readable if residual.reads is None else tuple(residual.reads)
    own = [tuple(n) for n in residual.reads.values()] if isinstance(residual.reads, Mapping) else []
    if own:
        reads = tuple(dict.fromkeys(name for names in own for name in names))
    writes = physics.states if residual.writes is None else tuple(residual.writes)
    for kind, names, valid in (
        ("state or input", reads, readable),
        ("state", writes, physics.states),
    ):
        for name in names:
            if name not in valid:
                raise unknown_name(kind, name, valid)
    network = residual.network
    if network is None and sensors:
        # A few readings cannot tell what a convolution should do between them.
        network = MLP((8,), activation="silu")
    if network is None and index and boundary is not None and not residual.pointwise:
        # Little is left for it, and a second layer would be three quarters of its cost.
        network = ConvNet((8,), differences=True)
    if network is None:
        driven = bool(set(reads) & set(physics.inputs))
        network = _default_network(boundary is not None, residual.pointwise, len(own) > 1, driven)
    if isinstance(network, MLP | ConvNet) and network.outputs is None:
        network = network.clone(outputs=1 if own else len(writes))
    if isinstance(network, ConvNet):
        if boundary is None:
            raise AphynityError("A ConvNet needs gridded data. Use an MLP for an ODE.")
        if network.boundary is None:
            network = network.clone(boundary=boundary)
    pointwise = boundary is None or residual.pointwise or isinstance(network, MLP)
    default = residual.network is None and boundary is None and not own
    if default and len(writes) > min(_HIDDEN) and set(writes) <= set(reads):
        network = Diagonal(network, tuple(map(reads.index, writes)))
    if own:
        blind = (tuple(i for i, name in enumerate(reads) if name not in seen) for seen in own)
        network = PerState(network, tuple(blind))
    return Tier(reads, writes, pointwise, network, index, residual.writes is None)


def _default_network(
    gridded: bool, pointwise: bool, one_of_several: bool, driven: bool
) -> nn.Module:
    hidden = (8, 8) if one_of_several else _HIDDEN
    if gridded:
        return MLP(hidden, activation="silu") if pointwise else ConvNet(hidden, differences=True)
    if driven:
        # Inputs push a system against its limits, and a limit is a ramp, as silu is. A record
        # covers few combinations of states and inputs, between which a second layer would wander.
        return MLP((sum(hidden),), activation="silu")
    # Runs leave much of the state space unseen, and tanh stays bounded there.
    return MLP(hidden)
