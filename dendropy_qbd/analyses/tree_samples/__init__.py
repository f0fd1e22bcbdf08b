"""One model on each of many trees or maps, with the ancestors pooled."""
