"""LDLᵀ of a sparse symmetric indefinite matrix, on 4×4 tiles and in a fixed order."""
