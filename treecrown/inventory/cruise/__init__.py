"""From a field sheet to stems, basal area and volume.

``table`` and ``sheet`` read the rows. ``designs`` reads the plots, ``visits`` keeps the last
measurement, and ``expansion`` gives each row a plot and its stems a hectare. Nothing after that
knows how the plots were laid out.
"""
