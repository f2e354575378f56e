"""Builds runs and call trees from spans, and decides which runs failed and which span is to blame.

`walk.assemble` is the entry point.
"""
