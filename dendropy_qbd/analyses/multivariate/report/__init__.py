"""The sections of the summary, the report and the output files of a fit of several traits."""
