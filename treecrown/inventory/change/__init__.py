"""What was felled, and what is new?"""
