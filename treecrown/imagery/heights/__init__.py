"""Tree heights, from a canopy height model, from a surface and a terrain model, or from a point
cloud.
"""
