"""The searches for models of several traits."""
