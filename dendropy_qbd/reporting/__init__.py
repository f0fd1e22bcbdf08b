"""The base class of results, the sections that they list, and the renderers. Nothing here knows an analysis."""
