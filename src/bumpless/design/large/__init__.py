"""The modes and the reduced models of large, sparse plants, from their plain matrices."""
