"""Recipes and their steps: what runs the science over an archive."""

from edges_archive.analysis.pipeline._cycles import Cycles
from edges_archive.analysis.pipeline._inputs import File, Tables
from edges_archive.analysis.pipeline._step import Output, step

__all__ = ["Cycles", "File", "Output", "Tables", "step"]
