"""What compiled code is made of and runs on: packs, vectors, steps, reductions, and every call into C."""
