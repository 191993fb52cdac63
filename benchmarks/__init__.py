"""Speed and memory, beside a PyTorch baseline. See docs/performance.md."""
