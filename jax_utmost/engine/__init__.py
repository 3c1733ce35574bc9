"""The machinery under the mathematics: lanes, small linear algebra, the compiler and devices."""
