"""Diagnosers: they decide from the signals, or by chance, which part of the plant has failed."""
