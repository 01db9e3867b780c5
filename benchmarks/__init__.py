"""Commands that measure accuracy, time and memory. Run them from the checkout: `python -m benchmarks.NAME`."""
