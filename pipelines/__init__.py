"""What people run: the command line, the report and the estimator."""
