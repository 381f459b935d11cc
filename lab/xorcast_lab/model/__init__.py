"""Workloads and simulations: rates with no bytes moved."""
