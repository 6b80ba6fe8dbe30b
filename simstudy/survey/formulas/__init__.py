"""The formulas of populations and mechanisms.

They are a small language of our own and not Python, so that reading a study file never runs its code.
"""
