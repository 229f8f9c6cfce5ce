"""A study's rows: their record, file, statistics, summary and plots."""
