"""The draws of a campaign: how they are written, and how each run gets its own."""
