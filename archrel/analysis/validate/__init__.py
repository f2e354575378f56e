"""`validate`: does the model agree with observed runs?"""
