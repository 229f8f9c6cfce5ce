"""Where a plant is at rest, and which of its states need not be."""
