"""What a panel is: its dims, its checks, its calendar, and how its labels are matched."""
