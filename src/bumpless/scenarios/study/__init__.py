"""Monte Carlo studies: a scenario with draws and sweeps, run many times."""
