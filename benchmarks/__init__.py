"""Commands that measure accuracy, time and memory. In the checkout: `python -m benchmarks.NAME`."""
