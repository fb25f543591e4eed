"""Speed and memory, as ratios against baselines in the same run. Run with `make bench`."""
