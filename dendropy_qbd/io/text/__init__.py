"""Text handling that all readers and writers share: files, cells, names, numbers and comments."""
