"""`sweep`: how does the result move with a parameter?"""
