"""The `Problem` interface, and the code that its implementations share."""
