"""The order in which the blocks of a structure run."""
