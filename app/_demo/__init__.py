"""A simulated campaign as raw files, and the demonstration that analyses it."""

from edges_archive._demo._campaign import Campaign, simulate_campaign

__all__ = ["Campaign", "simulate_campaign"]
