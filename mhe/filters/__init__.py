"""Recursive filters: the baselines that MHE is measured against."""
