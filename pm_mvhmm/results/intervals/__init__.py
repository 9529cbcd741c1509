"""From draws to intervals: what each estimate rests on, the one rule, and the table."""
