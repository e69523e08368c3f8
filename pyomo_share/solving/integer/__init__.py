"""Runs that end by the gap between a plan and a bound, rather than by the KKT conditions."""
