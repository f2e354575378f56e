"""How much each part matters to the reliability, and what improving it would gain."""
