"""The likelihood of models whose change along each branch is normal, on arrays."""
