"""The paper's training step in PyTorch and torchdiffeq, written as their users would write it.

Weights come in, and gradients go out, as NumPy arrays in Flax's layout, so that the two
implementations can be checked against each other before they are timed.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch.nn import functional
from torchdiffeq import odeint

Layers = Mapping[str, Mapping[str, Any]]
_Params = Mapping[str, torch.Tensor]


def _pendulum(x: torch.Tensor, params: _Params, spacing: float) -> torch.Tensor:
    angle, rate = x.unbind(1)
    return torch.stack([rate, -params["omega0_square"] * torch.sin(angle)], 1)


def _reaction_diffusion(x: torch.Tensor, params: _Params, spacing: float) -> torch.Tensor:
    diffusivity = torch.stack([params["a"], params["b"]]).view(2, 1, 1)
    return diffusivity * _laplacian(x, "circular", spacing)


def _wave(x: torch.Tensor, params: _Params, spacing: float) -> torch.Tensor:
    w, w_t = x.split(1, 1)
    return torch.cat([w_t, params["c"] ** 2 * _laplacian(w, "replicate", spacing)], 1)


def _laplacian(x: torch.Tensor, padding: str, spacing: float) -> torch.Tensor:
    stencil = x.new_tensor([[0, 1, 0], [1, -4, 1], [0, 1, 0]]) / spacing**2
    channels = x.shape[1]
    padded = functional.pad(x, (1, 1, 1, 1), padding)
    return functional.conv2d(padded, stencil.expand(channels, 1, 3, 3), groups=channels)


_PHYSICS: dict[str, Callable[[torch.Tensor, _Params, float], torch.Tensor]] = {
    "pendulum": _pendulum,
    "reaction_diffusion": _reaction_diffusion,
    "wave": _wave,
}


class TorchBaseline:
    """Incomplete physics plus the paper's network, on one batch.

    The objective is `multiplier * trajectory_loss + residual_norm`: the mean squared error over
    every entry, first frame included, and the squared residual summed over states and averaged
    over frames and points. The solver takes one step of the 3/8 rule in each interval.

    Args:
        system: "pendulum", "reaction_diffusion" or "wave".
        physics: By name: `omega0_square`; `a` and `b`; or `c`.
        network: The weights of an `MLP` or a batch-normed `ConvNet`, with ReLU and no skip.
        t: The times of the frames.
        states: (trajectory, time, grid..., state). Its type sets the precision.
        spacing: The grid's.
        relative: Whether the norm divides each residual by the size of its state.
        multiplier: λ.
        learning_rate: Adam's.
        device: PyTorch's name for it.
    """

    def __init__(
        self,
        system: str,
        physics: Mapping[str, float],
        network: Layers,
        t: Any,
        states: Any,
        *,
        spacing: float = 1.0,
        relative: bool = False,
        multiplier: float = 1.0,
        learning_rate: float = 1e-3,
        device: str = "cpu",
    ) -> None:
        self._known, self._spacing, self._multiplier = _PHYSICS[system], spacing, multiplier
        self._relative = relative
        observed = torch.tensor(np.asarray(states), device=device)
        # To (time, trajectory, state, grid...), which is what `odeint` returns.
        self._states = observed.movedim(-1, 2).transpose(0, 1).contiguous()
        self._t = observed.new_tensor(np.asarray(t))

        def parameter(value: Any) -> torch.Tensor:
            tensor = observed.new_tensor(np.asarray(value))
            if tensor.ndim > 1:
                tensor = tensor.movedim((-1, -2), (0, 1)).contiguous()
            return tensor.requires_grad_()

        self._physics = {name: parameter(value) for name, value in physics.items()}
        self._layers = {
            name: {key: parameter(value) for key, value in layer.items()}
            for name, layer in network.items()
        }
        weights = [value for layer in self._layers.values() for value in layer.values()]
        self._adam = torch.optim.Adam([*self._physics.values(), *weights], learning_rate)

    def loss_and_gradients(self) -> tuple[float, dict[str, Any]]:
        """The objective, and its gradient as {"physics": ..., "network": ...}."""
        loss = self._backward()
        return loss, {
            "physics": _gradients(self._physics),
            "network": {name: _gradients(layer) for name, layer in self._layers.items()},
        }

    def step(self) -> float:
        """Take one Adam step, and return the objective before it."""
        loss = self._backward()
        self._adam.step()
        return loss

    def _backward(self) -> float:
        self._adam.zero_grad()
        forecast = odeint(self._field, self._states[0], self._t, method="rk4")
        frames = self._states.flatten(0, 1)
        terms = self._residual(frames)
        if self._relative:
            terms = terms / (frames.norm(dim=1, keepdim=True) + 1e-5)
        norm = terms.square().sum(1).mean()
        loss = self._multiplier * functional.mse_loss(forecast, self._states) + norm
        loss.backward()
        return loss.item()

    def _field(self, t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return self._known(x, self._physics, self._spacing) + self._residual(x)

    def _residual(self, x: torch.Tensor) -> torch.Tensor:
        depth = sum(name.startswith("layer") for name in self._layers)
        for index in range(1, depth + 1):
            layer = self._layers[f"layer{index}"]
            if x.ndim == 2:
                x = functional.linear(x, layer["kernel"], layer.get("bias"))
            else:
                x = functional.conv2d(x, layer["kernel"], layer.get("bias"), padding=1)
            if norm := self._layers.get(f"norm{index}"):
                x = functional.batch_norm(x, None, None, norm["scale"], norm["bias"], training=True)
            if index < depth:
                x = functional.relu(x, inplace=True)
        return x


def _gradients(parameters: _Params) -> dict[str, np.ndarray]:
    gradients = {name: value.grad.cpu().numpy() for name, value in parameters.items()}
    return {
        name: np.moveaxis(value, (0, 1), (-1, -2)) if value.ndim > 1 else value
        for name, value in gradients.items()
    }
