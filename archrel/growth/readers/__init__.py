"""The readers that turn a table of failures into `FailureData`."""
