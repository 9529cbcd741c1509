"""Run the command `pm-mvhmm` as ``python -m pm_mvhmm``."""

from pm_mvhmm.command import main

if __name__ == "__main__":
    main()
