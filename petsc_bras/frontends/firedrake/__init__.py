"""The Firedrake front end. Firedrake itself is imported only once one of its objects is in hand."""
