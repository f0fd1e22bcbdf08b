"""File formats, the user's own tree objects, and the container of saved results."""
