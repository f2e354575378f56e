"""One module for each kind of result, with `view(result) -> Document`."""
