"""Monte Carlo studies: define, run, store and summarise."""
