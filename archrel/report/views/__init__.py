"""Views, which decide what the report of a result shows.

Each kind of result names a module here, whose `view(result)` returns a `Document` of blocks.
"""
