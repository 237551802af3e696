"""All that serves what earlier releases stored.

No module outside this folder knows an old format.
"""
