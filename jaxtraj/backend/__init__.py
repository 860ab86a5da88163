"""Where array code runs: NumPy, XLA on a CPU, or XLA on an accelerator."""
