"""Speed, memory and calibration studies; run ``python -m benchmarks --help``."""
