"""The command line. Each command has a file that parses flags, calls the library and prints the result."""
