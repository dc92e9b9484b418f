"""Does the family fit at all?"""
