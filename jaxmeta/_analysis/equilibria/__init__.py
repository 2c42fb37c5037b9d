"""Is there a steady state, and what becomes of a small departure from it?"""
