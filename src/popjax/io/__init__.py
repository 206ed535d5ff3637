"""Files: tables, model files, saved fits and checkpoints."""
