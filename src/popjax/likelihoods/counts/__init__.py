"""The enumerated reading: with few animals at a site, every outcome of every draw is listed with its mass."""
