"""Users' files, to and from arrays and models. Nothing in a file is ever executed."""
