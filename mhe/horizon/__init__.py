"""The moving horizon estimators."""
