"""Cases with known truth and real recordings, for the tests and the benchmarks."""
