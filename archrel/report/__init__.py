"""Presents results as terminal text, as Matplotlib plots and as an HTML page."""
