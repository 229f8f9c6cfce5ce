"""A plant as a TOML file of equations: what it may say, its arrays written out, and the plant built."""
