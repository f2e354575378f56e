"""`analyze`: how reliable is this architecture?"""
