"""The catalog of diagnostic notes: one `NoteKind` for each, with its stored name and message template."""
