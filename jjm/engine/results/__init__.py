"""What a fit reports: estimates, errors, intervals, tables and the verdict."""
