"""Analysis of one continuous trait: the model classes, the result and its serialization."""
