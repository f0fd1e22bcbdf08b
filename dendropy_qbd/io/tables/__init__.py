"""Trait tables, workbooks and character matrices, and their matching to the nodes of a tree."""
