"""Layer 2: measurements, benchmarks and the reproduction of the paper."""
