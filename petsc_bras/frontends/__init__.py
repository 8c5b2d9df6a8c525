"""Layer 3: front ends, each of which turns its own kind of input into `Elements`."""
