"""Front ends, each of which turns its own kind of input into `Elements`."""
