"""Measures the margins against model error, and reports them. Its name leaves `sb3_youla.margins` to the function."""
