"""A compiler that makes one kernel of a whole run, with one problem in each lane or thread."""
