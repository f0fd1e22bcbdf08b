"""The comparison of several models for one trait."""
