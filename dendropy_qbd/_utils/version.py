"""The package version, read by the build and recorded in saved results."""

__version__ = "0.4.0"
