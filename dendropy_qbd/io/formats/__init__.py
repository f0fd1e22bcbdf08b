"""Tree file formats. Each reader returns a tree record, and each writer takes one."""
