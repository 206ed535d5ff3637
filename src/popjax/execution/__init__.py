"""Where and for how long compiled programs run: batches, devices, memory and the time limit."""
