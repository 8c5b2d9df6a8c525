"""The DOLFINx front end. DOLFINx itself is imported only once one of its objects is in hand."""
