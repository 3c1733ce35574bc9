"""Pure JAX: lower bounds that hold for every placement. The proofs are in docs/proof.md."""
