"""`solve`, on the host: shapes checked, blocks sent, rounds sequenced, results named."""
