"""How do waves grow and fronts spread on a line or plane?"""
