"""What a user reads: the log, the report and the plots."""
