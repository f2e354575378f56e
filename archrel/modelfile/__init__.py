"""Read and write model files, and load the traces, diagrams, test data and other models that they name."""
