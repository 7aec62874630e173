"""Speed and memory of hippo_torch beside baselines. Run `python -m benchmarks --help`."""
