"""Check the PyTorch baseline against a case from `jax_step`, then time it."""

from typing import Any

import torch

from aphynity_jax.errors import AphynityError
from benchmarks.agreement import check_agreement
from benchmarks.isolation import Figures, median_seconds, peak_bytes
from benchmarks.torch_baseline import TorchBaseline


def measure(case: dict[str, Any], platform: str, budget: float) -> Figures:
    on_gpu = platform == "gpu"
    if on_gpu and not torch.cuda.is_available():
        raise AphynityError("This PyTorch finds no GPU. Install its CUDA build for the baseline.")
    # As JAX does here: tiny numbers count as zero, and products keep all of float32's bits.
    torch.set_flush_denormal(True)
    torch.backends.cudnn.allow_tf32 = False
    baseline = TorchBaseline(**case["arguments"], device="cuda" if on_gpu else "cpu")
    differences = check_agreement(case, *baseline.loss_and_gradients())
    return differences | {
        "baseline_step_seconds": median_seconds(baseline.step, budget),
        "baseline_peak_gb": (torch.cuda.max_memory_allocated() if on_gpu else peak_bytes()) / 1e9,
        "torch": str(torch.__version__),
    }
