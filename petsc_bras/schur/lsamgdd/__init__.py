"""LS-AMG-DD, the multigrid method for A = G^H G of Southworth, Al Daas, Wimmer and Threlfall (arXiv:2601.04112)."""
