"""The records of runs and studies: metrics, files, plots and reports."""
