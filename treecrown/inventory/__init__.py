"""Figures from crowns: statistics, matching, checks, change and gaps."""
