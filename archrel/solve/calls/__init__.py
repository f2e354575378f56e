"""How a call ends: the call graph, its compiled expression, and the exact solution of that."""
