"""Is there an age before which nothing fails?"""
