"""Three-wide convolution in one to three dimensions."""

from collections.abc import Sequence

from jax import Array, lax

from aphynity_jax.numerics.padding import pad_axis, per_axis


def convolve(x: Array, kernel: Array, boundary: str | Sequence[str] = "zeros") -> Array:
    """Correlate (grid..., in) with a kernel (3..., in, out), keeping the grid's size."""
    for axis, name in enumerate(per_axis(boundary, x.ndim - 1)):
        x = pad_axis(x, axis, 1, name)
    grid = "XYZ"[: x.ndim - 1]
    layout = (f"N{grid}C", f"{grid}IO", f"N{grid}C")
    return lax.conv_general_dilated(
        x[None], kernel, (1,) * len(grid), "VALID", dimension_numbers=layout, precision="highest"
    )[0]
