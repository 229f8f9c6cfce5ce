"""Carries a plant's states from one control instant to the next."""
