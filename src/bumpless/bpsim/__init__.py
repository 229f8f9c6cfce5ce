"""A bio-ethanol processor with a PEM fuel cell, of the same kind as that of Luppi et al. (2014)."""

from bumpless.bpsim.plant import bioethanol

__all__ = ["bioethanol"]
