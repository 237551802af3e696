"""How far can the count be trusted? Plots, their answers, and the interval."""
