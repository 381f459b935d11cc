"""Experiments on a real `serve` and its gateways: launching, loading and harming them."""
