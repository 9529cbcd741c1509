"""The simulation study of Tomarchio, Punzo and Maruotti. docs/reproduction.md has its results."""
