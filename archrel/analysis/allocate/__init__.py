"""`allocate`: how good must each module be for the system to meet a target?"""
