"""The search for each model's best optimum: its starts, and the order they are tried in."""
