"""The model language: text is parsed, lowered to scalar nodes, and compiled into a `Program`."""
