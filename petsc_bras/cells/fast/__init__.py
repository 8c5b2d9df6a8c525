"""The same M and X, quickly: SIMD lanes, storage formats, shared matrices and condensation."""
