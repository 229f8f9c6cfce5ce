"""Control blocks; a structure is a set of them."""
