"""What is learnt on the host between chunks: starts, metrics, proposals, temperatures and particle counts."""
