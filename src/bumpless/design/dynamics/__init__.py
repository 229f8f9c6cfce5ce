"""Linear models of a plant with any loops closed, and plants made from linear models."""
