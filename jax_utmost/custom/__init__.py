"""The user's own readings: `Custom`, `crlb`, the variables of a design, and `optimize`."""
