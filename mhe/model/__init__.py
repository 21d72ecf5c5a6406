"""Symbolic process models."""
