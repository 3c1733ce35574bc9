"""`place`: sensors on mounts, for a region of targets."""
