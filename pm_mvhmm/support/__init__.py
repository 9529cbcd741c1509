"""What every layer may use: messages, checks of arguments, memory and versions."""
