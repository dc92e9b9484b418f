"""Which family?"""
