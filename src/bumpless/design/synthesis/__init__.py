"""Tunings and decouplers for a given pairing."""
