"""Many fits: every model on every recording, in parallel and resumably."""
