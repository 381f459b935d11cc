"""Workloads, the simulator, launchers, benchmarks and reports."""
