"""Arrays in, arrays out: prior, stability, likelihoods and level sets. No files, no CRS."""
