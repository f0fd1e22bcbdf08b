"""The user's options and observations, validated, matched to the tree and converted to arrays."""
