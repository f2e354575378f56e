"""The readers for each format of traces, event logs and runs. `content` picks the reader for a file."""
