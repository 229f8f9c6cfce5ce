"""The Tennessee Eastman process of Downs and Vogel (1993), with its control structures and scenarios."""

from bumpless.tesim.plant import tennessee_eastman

__all__ = ["tennessee_eastman"]
