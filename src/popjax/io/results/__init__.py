"""What a fit stores: saved fits and checkpoints."""
