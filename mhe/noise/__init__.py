"""Noise laws, and their assignment to a model's channels."""
