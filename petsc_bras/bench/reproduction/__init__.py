"""The experiments of the paper: what is measured, on which cases, the report and the figures."""
